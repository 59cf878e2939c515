//! Tells what kind of file a list is, and has it read as that.

use tsfw_common::diagnostic::Result;
use tsfw_input::address;
use tsfw_input::source::{Line, Source};

use crate::entries::Entries;
use crate::sheet::{self, SAMPLE};
use crate::{feeds, json, plain, sets};

pub fn read(source: &Source, entries: &mut Entries<'_>) -> Result<()> {
    if entries.picks().is_empty() && plain::read(source, entries).is_some() {
        return Ok(());
    }
    entries.clear();
    let Some(first) = source.lines().next() else { return Ok(()) };
    if json::starts(first.text) {
        return json::read(source, first, entries);
    }
    if source.lines().any(|line| sets::is_routeros(line.text)) {
        return sets::read_routeros(source, entries);
    }
    let sample = Vec::from_iter(source.lines().step_by(source.lines().count().div_ceil(SAMPLE)));
    if let Some(read) = feeds::reader(&sample) {
        source.lines().for_each(|line| read(line, entries));
        return Ok(());
    }
    refuse_rules(&sample)?;
    if source.lines().any(|line| sets::is_ipset(line.text)) {
        return sets::read_ipset(source, entries);
    }
    sheet::read(source, entries)
}

/// The addresses in rules are of any kind: to accept or to drop, sources or destinations.
fn refuse_rules(sample: &[Line<'_>]) -> Result<()> {
    let is_rule = |line: &&Line<'_>| {
        let words = Vec::from_iter(line.text.split_ascii_whitespace().take(32));
        match words[..] {
            ["*filter" | "*raw"] | ["flush", "ruleset"] | ["table", _, .., "{"] => true,
            [first, ..] if address::starts_with_host(first) => false,
            ["ip" | "ip6", "saddr" | "daddr", ..] | ["add", "rule", "ip" | "ip6" | "inet", ..] => {
                true
            }
            _ => words.contains(&"-j") && words.iter().any(|word| matches!(*word, "-A" | "-I")),
        }
    };
    sample.iter().find(is_rule).map_or(Ok(()), |line| {
        Err(line
            .error(line.text, "this is a rule file, not a list of addresses")
            .help("rule files are named without a flag"))
    })
}
