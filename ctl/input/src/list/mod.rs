//! Address lists, as feeds publish them.

mod table;
#[cfg(test)]
mod tests;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_model::{Element, Family};

pub use self::table::{add_blocklist, fill_set, TABLE as BLOCKLIST};
use crate::address::{self, Network};
use crate::source::{quoted, Line, Source};

/// What a list may get away with.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Tolerance {
    /// Skip the lines of a list that cannot be read, and count them
    #[arg(long)]
    pub skip_invalid: bool,

    /// Accept a list that has no entries
    #[arg(long)]
    pub allow_empty: bool,
}

/// The entries of some lists, by [`Family`].
#[derive(Default)]
pub struct List([Vec<Element>; 2]);

impl List {
    /// Adds the entries of `source`.
    pub fn read(
        &mut self,
        source: &Source,
        tolerance: Tolerance,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<()> {
        source.refuse_web_page()?;
        source.refuse_over(crate::source::MAX_ENTRIES, "entries")?;
        let before = self.len();
        let [mut skipped, mut widened, mut crowded] = <[Tally; 3]>::default();
        for line in source.lines() {
            let Entry { network, text, rest } = match Entry::parse(line) {
                Ok(Some(entry)) => entry,
                Ok(None) => continue,
                Err(error) if tolerance.skip_invalid => {
                    skipped.note(|| error);
                    continue;
                }
                Err(error) => return Err(error.help("--skip-invalid loads the other lines")),
            };
            if network.has_host_bits {
                let why = "has bits set beyond its prefix, and stands for the whole network";
                widened.note(|| line.error(text, format!("`{text}` {why}")));
            }
            if !rest.is_empty() && goes_on_with_address(rest) {
                crowded.note(|| line.error(rest, "only the first address of a line is read"));
            }
            let Network { family, range, .. } = network.unmapped();
            self.0[family as usize].push(Element {
                provenance: Default::default(),
                key: [range].into(),
                verdict: Default::default(),
                expires: None,
                comment: None,
                origin: line.origin(),
            });
        }
        if self.len() == before && !tolerance.allow_empty {
            let valid = if skipped.count > 0 { "valid " } else { "" };
            return Err(Diagnostic::new(format!("{} has no {valid}entries", source.name))
                .help("if that is no failed download, use --allow-empty"));
        }
        if let Some(first) = skipped.first {
            let lines = if skipped.count == 1 { "line" } else { "lines, starting with" };
            warnings.push(Diagnostic::new(format!(
                "skipped {} invalid {lines}: {first}",
                skipped.count
            )));
        }
        warnings.extend([widened, crowded].into_iter().filter_map(Tally::warning));
        Ok(())
    }

    fn of(&self, family: Family) -> &[Element] {
        &self.0[family as usize]
    }

    fn len(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }
}

/// Lines with the same flaw, which make one warning however many they are.
#[derive(Default)]
struct Tally {
    first: Option<Diagnostic>,
    count: usize,
}

impl Tally {
    fn note(&mut self, flaw: impl FnOnce() -> Diagnostic) {
        self.first.get_or_insert_with(flaw);
        self.count += 1;
    }

    fn warning(self) -> Option<Diagnostic> {
        let first = self.first?;
        Some(match self.count {
            1 => first,
            count => first.help(format!("{count} lines of this list are like that")),
        })
    }
}

/// The addresses on one line.
struct Entry<'a> {
    network: Network,
    text: &'a str,
    /// The further columns.
    rest: &'a str,
}

impl<'a> Entry<'a> {
    /// Returns `None` for a line that is in order but lists nothing.
    #[inline]
    fn parse(line: Line<'a>) -> Result<Option<Self>> {
        if let Some((network, after)) = Network::leading_ipv4(line.text) {
            let rest = next_column(after);
            if (after.is_empty() || rest.len() < after.len()) && !continues_entry(rest) {
                let text = &line.text[..line.text.len() - after.len()];
                return Ok(Some(Self { network, text, rest }));
            }
        }
        Self::parse_any(line)
    }

    fn parse_any(line: Line<'a>) -> Result<Option<Self>> {
        let start = next_column(line.text);
        let (mut text, mut rest) = column(start);
        match text {
            "" if start.is_empty() || start.starts_with(['#', ';']) => return Ok(None),
            "create" | "flush" if !rest.is_empty() => return Ok(None),
            "add" => (text, rest) = (ipset_member(line)?, ""),
            _ if continues_entry(rest) => {
                let (_, after) = column(next_column(rest.trim_start_matches(['-', '/'])));
                let joined = start[..start.len() - after.len()].trim_end_matches(is_separator);
                if rest.starts_with(['-', '/']) {
                    // A dash may also just lead to a remark.
                    if resembles_address(column(next_column(&rest[1..])).0) || rest.starts_with('/')
                    {
                        (text, rest) = (joined, after);
                    }
                } else if let Ok(network) = Network::parse(&format!("{text}/{}", column(rest).0)) {
                    return Ok(Some(Self { network, text: joined, rest: after }));
                }
            }
            _ => {}
        }
        let network = Network::parse(text).map_err(|why| line.error(text, why))?;
        Ok(Some(Self { network, text, rest }))
    }
}

fn is_separator(c: char) -> bool {
    matches!(c, ' ' | '\t' | ',' | '|' | '"')
}

fn next_column(text: &str) -> &str {
    &text[text.bytes().take_while(|&byte| is_separator(byte.into())).count()..]
}

/// Splits `text` into its first column and the others.
fn column(text: &str) -> (&str, &str) {
    let bytes = text.as_bytes();
    let ends = |&at: &usize| {
        is_separator(bytes[at].into())
            || matches!(bytes[at..], [b'#' | b';', ..] | [b'/', b'/', ..])
    };
    let (first, rest) = text.split_at((0..bytes.len()).find(ends).unwrap_or(bytes.len()));
    (first, next_column(rest))
}

/// Whether `rest` may be the end of a range, or a mask, that a space set apart.
fn continues_entry(rest: &str) -> bool {
    match rest.as_bytes() {
        [b'/', b'/', ..] => false,
        [b'-' | b'/', ..] | [b'2', b'5', b'5', b'.', ..] => true,
        _ => false,
    }
}

/// Whether `rest` starts with an address, or would end a range that is spelt as in prose.
fn goes_on_with_address(rest: &str) -> bool {
    let end = ["–", "—", "..", "to "].iter().find_map(|link| rest.strip_prefix(link));
    address::starts_with_host(end.map_or(rest, next_column))
}

/// The member in `add SET MEMBER [OPTION...]`.
fn ipset_member<'a>(line: Line<'a>) -> Result<&'a str> {
    let member = line.text.split_ascii_whitespace().nth(2);
    let member = member.ok_or_else(|| line.error(line.text, "`add` lacks its address"))?;
    let unquoted = line.text.split('"').step_by(2).flat_map(str::split_ascii_whitespace);
    let mut options = unquoted.skip(2).take_while(|word| !word.starts_with('#'));
    match options.find(|&word| word == "nomatch") {
        Some(word) => {
            Err(line
                .error(word, format!("{} is an exception; list it with --allow", quoted(member))))
        }
        None => Ok(member),
    }
}

fn resembles_address(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_digit() || c == '.')
        || address::starts_with_host(text)
}
