//! Gives a name to each chain that has none, as in `jump { ... }`.
//!
//! From then on it is a chain like any other, which can be shown, saved and changed. The
//! names are those that the kernel gives such chains.

use std::collections::VecDeque;

use tsfw_input::source::Source;
use typed_arena::Arena;

use super::lexer::Token;
use super::parsed::{ParsedChain, ParsedTable};
use super::script::opens_chain;

/// A chain whose closing brace is still to come.
struct Open<'a> {
    name: Token<'a>,
    rules: VecDeque<Vec<Token<'a>>>,
    /// The rule that it is in, up to its name.
    outer: Vec<Token<'a>>,
}

/// Moves the chains within the rules of `table` out of them.
pub fn name_chains<'a>(table: &mut ParsedTable<'a>, sources: &'a Arena<Source>) {
    let taken = Vec::from_iter(table.chains.keys().copied().filter(|it| it.starts_with("__")));
    let mut names = (1..).map(|n| format!("__chain{n}")).filter(|it| !taken.contains(&it.as_str()));
    let mut name = |brace: Token<'a>| {
        let (name, text) = (brace.source.name.clone(), names.next().unwrap_or_default());
        let source: &Source = sources.alloc(Source { name, text, first_line: brace.line });
        Token { text: &source.text, source, line: brace.line, spaced: true }
    };
    let mut named = Vec::new();
    for chain in table.chains.values_mut() {
        let has_chain = |rule: &&mut Vec<Token<'a>>| {
            (1..rule.len()).any(|at| rule[at].text == "{" && opens_chain(&rule[..at]))
        };
        for rule in chain.rules.iter_mut().filter(has_chain) {
            *rule = take_chains(rule, &mut name, &mut |at, rules| {
                named
                    .push((at.text, ParsedChain { rules, ..ParsedChain::new(at, chain.sequence) }));
            });
        }
    }
    table.chains.extend(named);
}

/// `tokens` with a `name` in the place of each chain, which is handed to `found`.
fn take_chains<'a>(
    tokens: &[Token<'a>],
    name: &mut impl FnMut(Token<'a>) -> Token<'a>,
    found: &mut impl FnMut(Token<'a>, VecDeque<Vec<Token<'a>>>),
) -> Vec<Token<'a>> {
    let (mut rule, mut open) = (Vec::new(), Vec::<Open<'a>>::new());
    // How many braces of sets are open. No chain starts within those.
    let mut sets = 0usize;
    for &token in tokens {
        match (token.text, open.last_mut()) {
            ("{", _) if sets == 0 && opens_chain(&rule) => {
                let (name, outer) = (name(token), std::mem::take(&mut rule));
                open.push(Open { name, rules: VecDeque::new(), outer });
            }
            ("\n" | ";" | "}", Some(chain)) if sets == 0 => {
                chain.rules.extend(Some(std::mem::take(&mut rule)).filter(|it| !it.is_empty()));
                if let Some(Open { name, rules, outer }) = open.pop_if(|_| token.text == "}") {
                    found(name, rules);
                    rule = outer;
                    rule.push(name);
                }
            }
            (text, _) => {
                sets = (sets + usize::from(text == "{")).saturating_sub(usize::from(text == "}"));
                rule.push(token);
            }
        }
    }
    rule
}
