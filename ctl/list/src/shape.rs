//! Tells what kind of file a list is, and has it read as that.

use tsfw_common::diagnostic::Result;
use tsfw_input::address::{self, Network};
use tsfw_input::source::{Line, Source};

use crate::entries::Entries;
use crate::sheet::{self, SAMPLE};
use crate::{feeds, json, sets};

pub fn read(source: &Source, entries: &mut Entries<'_>) -> Result<()> {
    if entries.picks().is_empty() && read_plain(source, entries).is_some() {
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

/// Reads a file whose every line is one entry, with nothing beside it that could bear on it.
///
/// The largest lists are like that, and need only this one pass. It gives up at any other line.
fn read_plain(source: &Source, entries: &mut Entries<'_>) -> Option<()> {
    for line in source.lines() {
        let ipv4 = Network::leading_ipv4(line.text).filter(|(_, rest)| !rest.starts_with('-'));
        let (network, rest) = ipv4.or_else(|| {
            let end = line.text.bytes().position(|byte| byte.is_ascii_whitespace());
            let (text, rest) = line.text.split_at(end.unwrap_or(line.text.len()));
            Some((Network::parse(text).ok()?, rest))
        })?;
        if !rest.is_empty() && !is_remark(rest, network) {
            return None;
        }
        entries.add(line, &line.text[..line.text.len() - rest.len()], network);
    }
    Some(())
}

/// Whether the `rest` of a line is a comment, or a number after a network, such as its AS.
#[inline]
fn is_remark(rest: &str, network: Network) -> bool {
    let text = rest.trim_ascii_start();
    let is_apart = text.len() < rest.len();
    match text.as_bytes() {
        [b'#', ..] | [b'/', b'/', ..] => true,
        [b';', ..] => {
            let comment = text[1..].trim_ascii_start();
            is_apart && !address::starts_with_host(comment) && comment.parse::<u32>().is_err()
        }
        digits => {
            is_apart
                && network.range.low < network.range.high
                && digits.iter().all(u8::is_ascii_digit)
        }
    }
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
