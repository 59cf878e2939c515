//! Tells the formats of rule files apart by their content.

use super::address;
use super::source::Source;
use crate::diagnostic::{Diagnostic, Result};

/// The language of a rule file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    ClassBench,
    Nftables,
}

impl Format {
    /// Judges by the first line that is not a comment.
    pub fn of(source: &Source) -> Result<Self> {
        source.refuse_web_page()?;
        let Some(line) = source.lines().next() else {
            return Err(Diagnostic::new(format!("{} is empty: it holds no rules", source.name))
                .help("to remove all rules, use `tsctl flush`"));
        };
        let unsupported =
            |what| Err(line.error(line.text, format!("{what} files are not supported")));
        let words: Vec<_> = line.text.split_ascii_whitespace().take(3).collect();
        match words[..] {
            [first, ..] if first.starts_with('@') => Ok(Self::ClassBench),
            [first, ..] if first.starts_with('*') || first == "-P" => unsupported("iptables-save"),
            ["create", _, kind] if kind.contains(':') => unsupported("ipset save"),
            [entry, ..] | ["add", _, entry] if address::starts_with_host(entry) => Err(line
                .error(line.text, "this is a list of addresses, not a rule file")
                .help(format!("to drop what comes from them, use --block {}", source.name))),
            _ => Ok(Self::Nftables),
        }
    }
}
