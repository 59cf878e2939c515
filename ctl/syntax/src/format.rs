//! Tells the formats of rule files apart by their content.

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_input::address;
use tsfw_input::source::Source;
use tsfw_iptables as iptables;

/// The language of a rule file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    ClassBench,
    /// Or ipset's, whose lines may stand between the tables.
    Iptables,
    Nftables,
}

impl Format {
    /// Judges by the first line that is not a comment.
    pub fn of(source: &Source) -> Result<Self> {
        source.refuse_web_page()?;
        iptables::refuse_no_dump(source)?;
        let Some(line) = source.lines().next() else {
            return Err(Diagnostic::new(format!("{} is empty: it holds no rules", source.name))
                .help("to remove all rules, use `tsctl flush`"));
        };
        let words: Vec<_> = line.text.split_ascii_whitespace().take(3).collect();
        match words[..] {
            [first, ..] if first.starts_with('@') => Ok(Self::ClassBench),
            [entry, ..] if address::starts_with_host(entry) => Err(line
                .error(line.text, "this is a list of addresses, not a rule file")
                .help(format!("to drop what comes from them, use --block {}", source.name))),
            [first, ..] if first.starts_with(['*', '-', ':', '[']) => Ok(Self::Iptables),
            _ if iptables::is_ipset_command(line.text) => Ok(Self::Iptables),
            _ => Ok(Self::Nftables),
        }
    }
}
