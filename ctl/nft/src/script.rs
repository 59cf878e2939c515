//! Groups tokens into statements, and carries out `define` and `include`.

use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;
use tsfw_common::diagnostic::Result;
use tsfw_input::source::{quoted, Source, MAX_RULES};
use typed_arena::Arena;

use super::cursor::Cursor;
use super::lexer::{Lexer, Token};

/// How deep includes may nest, as in `nft`.
const MAX_INCLUDE_DEPTH: usize = 16;
/// The bytes of memory that variables and included files may expand to.
const MAX_EXPANSION: usize = 512 << 20;
/// The most words and signs in all scripts together.
const MAX_TOKENS: usize = 40_000_000;
/// What opening a file counts as, so that empty files reach the limit too.
const FILE_COST: usize = 16 << 10;
/// Where `nft` looks for a file that is included by a bare name.
const INCLUDE_DIRECTORY: &str = "/etc";

/// A piece of a script. None has an empty list of tokens.
pub enum Item<'a> {
    Statement(Vec<Token<'a>>),
    /// What comes before the `{` of a block.
    Open(Vec<Token<'a>>),
    Close(Token<'a>),
}

/// The files being read, and the variables in force.
pub struct Script<'a> {
    sources: &'a Arena<Source>,
    /// The files yet to be finished, the current one last, each with its depth of inclusion.
    files: Vec<(Lexer<'a>, usize)>,
    /// The variables of each file that the user named and each open block, innermost last.
    scopes: Vec<FxHashMap<&'a str, Vec<Token<'a>>>>,
    expanded: usize,
    /// How many of each have been read.
    tokens: usize,
    items: usize,
}

impl<'a> Script<'a> {
    pub fn new(sources: &'a Arena<Source>) -> Self {
        Self { sources, files: Vec::new(), scopes: Vec::new(), expanded: 0, tokens: 0, items: 0 }
    }

    /// Goes on to a file that the user named. It sees the variables of those before it.
    pub fn start(&mut self, source: Source) {
        self.files.push((Lexer::new(self.sources.alloc(source)), 0));
        self.scopes.push(FxHashMap::default());
    }

    /// How many items have been read.
    pub fn position(&self) -> usize {
        self.items
    }

    /// The next item. `opens` says whether a `{` after some tokens starts a block or a set.
    pub fn item(&mut self, opens: fn(&[Token<'_>]) -> bool) -> Result<Option<Item<'a>>> {
        while let Some((mut lexer, depth)) = self.files.pop() {
            let Some(item) = self.scan(&mut lexer, opens)? else { continue };
            self.files.push((lexer, depth));
            match &item {
                Item::Statement(tokens) if is_directive(tokens) => {
                    self.directive(Cursor::new(tokens), depth)?;
                    continue;
                }
                Item::Statement(_) => {}
                Item::Open(_) => self.scopes.push(FxHashMap::default()),
                Item::Close(_) => drop(self.scopes.pop()),
            }
            return Ok(Some(item));
        }
        Ok(None)
    }

    fn scan(
        &mut self,
        lexer: &mut Lexer<'a>,
        opens: fn(&[Token<'_>]) -> bool,
    ) -> Result<Option<Item<'a>>> {
        let mut tokens = Vec::new();
        let mut braces = Vec::<(Token<'a>, bool)>::new();
        let mut parted = false;
        loop {
            let before = *lexer;
            let Some(mut token) = lexer.token()? else { break };
            token.spaced |= std::mem::take(&mut parted) && token.text != ",";
            match token.text {
                // Within a chain that has no name, a line feed still ends a rule.
                "\n" if braces.last().is_some_and(|&(_, is_chain)| !is_chain) => parted = true,
                "\n" | ";" if tokens.is_empty() => {}
                "\n" | ";" if braces.is_empty() => break,
                "}" if tokens.is_empty() => return Ok(Some(Item::Close(token))),
                "}" if braces.is_empty() => {
                    *lexer = before;
                    break;
                }
                "{" if tokens.is_empty() => {
                    return Err(token.error("`{` must be on the line of what it opens"));
                }
                "{" if braces.is_empty() && !is_directive(&tokens) && opens(&tokens) => {
                    return Ok(Some(Item::Open(tokens)));
                }
                text if text.starts_with('$') => {
                    self.count(token, tokens.is_empty())?;
                    self.expand(token, &mut tokens)?;
                    parted = true;
                }
                text => {
                    match text {
                        "{" => braces.push((token, opens_chain(&tokens))),
                        "}" => drop(braces.pop()),
                        _ => {}
                    }
                    self.count(token, tokens.is_empty())?;
                    tokens.push(token);
                }
            }
        }
        match braces.first() {
            Some((brace, _)) => {
                Err(brace.error("this `{` is never closed; the file may be cut short"))
            }
            None => Ok((!tokens.is_empty()).then_some(Item::Statement(tokens))),
        }
    }

    /// Counts a token, and the item that it `starts`.
    fn count(&mut self, token: Token<'a>, starts: bool) -> Result<()> {
        self.tokens += 1;
        self.items += usize::from(starts);
        if self.items > MAX_RULES {
            return Err(token.error(format!("more than {MAX_RULES} rules and commands")));
        }
        if self.tokens > MAX_TOKENS {
            return Err(token.error(format!("more than {MAX_TOKENS} words and signs")));
        }
        Ok(())
    }

    fn expand(&mut self, variable: Token<'a>, tokens: &mut Vec<Token<'a>>) -> Result<()> {
        let value = self.scopes.iter().rev().find_map(|scope| scope.get(&variable.text[1..]));
        let value = value
            .ok_or_else(|| variable.error(format!("{} is not defined", quoted(variable.text))))?;
        let cost = value.iter().map(|token| size_of::<Token<'_>>() + token.text.len()).sum();
        spend(&mut self.expanded, cost, variable)?;
        tokens.push(Token { spaced: true, ..value[0] });
        tokens.extend(&value[1..]);
        Ok(())
    }

    fn directive(&mut self, mut cursor: Cursor<'_, 'a>, depth: usize) -> Result<()> {
        let keyword = cursor.word("a directive")?;
        let at = cursor.here();
        if keyword == "include" {
            let pattern = cursor.word("a file name")?;
            cursor.end()?;
            return self.include(at, pattern, depth + 1);
        }
        let name = cursor.name("a variable's name")?;
        if keyword == "undefine" {
            cursor.end()?;
            let old = self.scopes.iter_mut().rev().find_map(|scope| scope.remove(name));
            return old.map(drop).ok_or_else(|| at.error(format!("`{name}` is not defined")));
        }
        cursor.expect("=")?;
        if cursor.rest().is_empty() {
            return Err(cursor.expected("a value"));
        }
        let old = self.scopes.last_mut().and_then(|scope| scope.insert(name, cursor.rest().into()));
        if old.is_some() && keyword == "define" {
            return Err(at.error(format!("`{name}` is already defined")).help("use `redefine`"));
        }
        Ok(())
    }

    fn include(&mut self, at: Token<'a>, pattern: &str, depth: usize) -> Result<()> {
        if depth > MAX_INCLUDE_DEPTH {
            let message = format!("includes nest more than {MAX_INCLUDE_DEPTH} deep");
            return Err(at.error(message).help("a file may be including itself"));
        }
        for path in included_files(at, pattern)?.iter().rev() {
            let source = Source::open(path).map_err(|error| at.error(error.to_string()))?;
            source.refuse_web_page()?;
            spend(&mut self.expanded, FILE_COST + source.text.len(), at)?;
            self.files.push((Lexer::new(self.sources.alloc(source)), depth));
        }
        Ok(())
    }
}

/// Whether a `{` after `tokens` starts a chain that has no name.
pub fn opens_chain(tokens: &[Token<'_>]) -> bool {
    tokens.last().is_some_and(|token| matches!(token.text, "jump" | "goto"))
}

fn is_directive(tokens: &[Token<'_>]) -> bool {
    matches!(tokens[0].text, "define" | "redefine" | "undefine" | "include")
}

fn spend(expanded: &mut usize, cost: usize, at: Token<'_>) -> Result<()> {
    *expanded += cost;
    if *expanded > MAX_EXPANSION {
        let limit = MAX_EXPANSION >> 20;
        return Err(at
            .error(format!("variables and includes expand to more than {limit} MiB"))
            .help("put a large list that many rules use in a named set"));
    }
    Ok(())
}

/// The files that `pattern` names: where `nft` would look, or else beside the file that has `at`.
fn included_files(at: Token<'_>, pattern: &str) -> Result<Vec<PathBuf>> {
    let explicit = pattern.starts_with("./") || pattern.starts_with("../");
    let beside = Path::new(&*at.source.name).parent().unwrap_or(Path::new(""));
    let directories = [Path::new(if explicit { "" } else { INCLUDE_DIRECTORY }), beside];
    if !pattern.contains(['*', '?', '[']) {
        let found =
            directories.iter().map(|directory| directory.join(pattern)).find(|path| path.exists());
        let missing = || at.error(format!("cannot find the included file {}", quoted(pattern)));
        return Ok(vec![found.ok_or_else(missing)?]);
    }
    for directory in directories {
        let pattern = Path::new(&glob::Pattern::escape(&directory.to_string_lossy())).join(pattern);
        let options =
            glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
        let paths = glob::glob_with(&pattern.to_string_lossy(), options)
            .map_err(|error| at.error(error.msg))?;
        let mut paths: Vec<_> = paths
            .map(|path| path.map_err(|error| at.error(error.to_string())))
            .collect::<Result<_>>()?;
        paths.retain(|path| !path.is_dir());
        if !paths.is_empty() {
            return Ok(paths);
        }
    }
    Ok(Vec::new())
}
