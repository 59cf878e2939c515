//! ClassBench rule files and header traces.
//!
//! A rule reads `@SOURCE DESTINATION LOW : HIGH LOW : HIGH PROTOCOL/MASK`, and
//! a header `SOURCE DESTINATION PORT PORT PROTOCOL`. Further columns are ignored.

use std::str::FromStr;

use tsfw_common::diagnostic::Result;
use tsfw_common::parallel;
use tsfw_datapath::packet::FiveTuple;
use tsfw_input::address::{self, Network};
use tsfw_input::source::{quoted, Line, Source, MAX_ENTRIES, MAX_RULES};
use tsfw_model::{Family, Field, Match, Range, Rule, Verdict};

/// How many lines are read at a time.
const BATCH: usize = 1 << 14;

/// Adds the rules of a file to `rules`.
pub fn read(source: &Source, rules: &mut Vec<Rule>) -> Result<()> {
    source.refuse_over(MAX_RULES, "rules")?;
    let mut lines = source.lines().peekable();
    while lines.peek().is_some() {
        let batch: Vec<_> = lines.by_ref().take(BATCH).collect();
        for rule in parallel::map(batch.len(), batch, rule) {
            rules.push(rule?);
        }
    }
    Ok(())
}

/// Reads one rule. It drops what it matches.
pub fn rule(line: Line<'_>) -> Result<Rule> {
    let Some(rest) = line.text.strip_prefix('@') else {
        return Err(line.error(line.text, "a ClassBench rule starts with `@`"));
    };
    let mut columns = Columns { line, rest };
    let source = columns.network("the source prefix")?;
    let destination = columns.network("the destination prefix")?;
    let family = columns.same_family(source.family, destination.family)?;
    let ports = [columns.ports("the source ports")?, columns.ports("the destination ports")?];
    let protocol = columns.protocol()?;

    let [saddr, daddr] = address::fields(family);
    let wanted = [
        (!source.is_everything(), saddr, source.range),
        (!destination.is_everything(), daddr, destination.range),
        (
            source.is_everything() && destination.is_everything(),
            Field::Family,
            Range::only(family as u128),
        ),
        (ports[0] != ANY_PORT, Field::Sport, ports[0]),
        (ports[1] != ANY_PORT, Field::Dport, ports[1]),
    ];
    let wanted = wanted.iter().filter(|(narrows, ..)| *narrows);
    let mut matches = Vec::with_capacity(wanted.clone().count() + usize::from(protocol.is_some()));
    matches.extend(wanted.map(|&(_, field, range)| Match::In(field, range.into())));
    matches.extend(protocol);
    let text = line.text[..line.text.len() - columns.rest.len()].into();
    Ok(Rule { matches, verdict: Verdict::Drop, origin: line.origin(), text, ..Rule::default() })
}

/// Reads a trace.
pub fn headers(source: &Source) -> Result<Vec<FiveTuple>> {
    source.refuse_over(MAX_ENTRIES, "headers")?;
    source.lines().map(header).collect()
}

fn header(line: Line<'_>) -> Result<FiveTuple> {
    let mut columns = Columns { line, rest: line.text };
    let (family, saddr) = columns.host("the source address")?;
    let (other, daddr) = columns.host("the destination address")?;
    Ok(FiveTuple {
        family: columns.same_family(family, other)?,
        saddr,
        daddr,
        sport: columns.number("the source port", u8::is_ascii_whitespace)?,
        dport: columns.number("the destination port", u8::is_ascii_whitespace)?,
        proto: columns.number("the protocol", u8::is_ascii_whitespace)?,
    })
}

const ANY_PORT: Range = Range::new(0, 0xffff);

/// What is left of a line.
struct Columns<'a> {
    line: Line<'a>,
    rest: &'a str,
}

impl<'a> Columns<'a> {
    fn next(&mut self, what: &str, ends: impl Fn(&u8) -> bool) -> Result<&'a str> {
        let rest = self.rest.trim_ascii_start();
        if rest.is_empty() {
            return Err(self.line.error(rest, format!("the line is cut short before {what}")));
        }
        let column;
        (column, self.rest) =
            rest.split_at(rest.as_bytes().iter().position(ends).unwrap_or(rest.len()));
        Ok(column)
    }

    fn number<T: FromStr>(&mut self, what: &str, ends: impl Fn(&u8) -> bool) -> Result<T> {
        let text = self.next(what, ends)?;
        text.parse().map_err(|_| {
            let max = u32::MAX >> (32 - 8 * size_of::<T>());
            self.line
                .error(text, format!("{what}: {} is not a number from 0 to {max}", quoted(text)))
        })
    }

    fn network(&mut self, what: &str) -> Result<Network> {
        let text = self.next(what, u8::is_ascii_whitespace)?;
        Network::parse(text).map_err(|why| self.line.error(text, why))
    }

    /// An address, which ClassBench writes as one decimal number.
    fn host(&mut self, what: &str) -> Result<(Family, u128)> {
        let text = self.next(what, u8::is_ascii_whitespace)?;
        match text.parse::<u32>() {
            Ok(address) => Ok((Family::V4, address.into())),
            Err(_) => address::host(text).map_err(|why| self.line.error(text, why)),
        }
    }

    fn same_family(&self, source: Family, destination: Family) -> Result<Family> {
        if source != destination {
            return Err(self.line.error(self.line.text, "the line mixes IPv4 and IPv6"));
        }
        Ok(source)
    }

    fn ports(&mut self, what: &str) -> Result<Range> {
        let start = self.rest.trim_ascii_start();
        let low: u16 = self.number(what, |&byte| byte == b':' || byte.is_ascii_whitespace())?;
        let colon = self.rest.trim_ascii_start().strip_prefix(':');
        let high: u16 = match colon {
            Some(rest) => {
                self.rest = rest;
                self.number(what, u8::is_ascii_whitespace)?
            }
            None => 0,
        };
        if colon.is_none() || high < low {
            let text = &start[..start.len() - self.rest.len()];
            return Err(self.line.error(text, format!("{what}: `{text}` is not `LOW : HIGH`")));
        }
        Ok(Range::new(low.into(), high.into()))
    }

    fn protocol(&mut self) -> Result<Option<Match>> {
        let text = self.next("the protocol", u8::is_ascii_whitespace)?;
        let byte = |text: &str| {
            u8::from_str_radix(text.strip_prefix("0x").or(text.strip_prefix("0X"))?, 16).ok()
        };
        // A mask of one digit is the end of a file that was cut short.
        let halves = text.split_once('/').filter(|(_, mask)| mask.len() == 4);
        match halves.and_then(|(value, mask)| byte(value).zip(byte(mask))) {
            Some((_, 0)) => Ok(None),
            Some((value, 0xff)) => Ok(Some(Match::equals(Field::Proto, value))),
            Some((value, mask)) => {
                Ok(Some(Match::bits(Field::Proto, mask.into(), (value & mask).into())))
            }
            None => Err(self.line.error(
                text,
                format!("{} is not a protocol and mask such as `0x06/0xFF`", quoted(text)),
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULE: &str = "@192.0.2.0/24\t0.0.0.0/0\t0 : 65535\t80 : 88\t0x06/0xFF";

    fn read(text: &str) -> Result<Vec<Rule>> {
        Source::new("f", text).lines().map(rule).collect()
    }

    #[test]
    fn wildcards_and_flags_add_no_match() {
        let rules = read(&format!("\n{RULE}\t0x0200/0x1200\t\n")).unwrap();
        let expected = [
            Match::In(Field::Saddr4, Range::new(0xc000_0200, 0xc000_02ff).into()),
            Match::In(Field::Dport, Range::new(80, 88).into()),
            Match::equals(Field::Proto, 6u8),
        ];
        assert_eq!(rules[0].matches, expected);
        assert_eq!((&*rules[0].text, rules[0].origin.line), (RULE, 2));
    }

    #[test]
    fn a_rule_of_wildcards_stays_in_its_family() {
        let rules = read("@::/0 ::/0 0:65535 0:65535 0x00/0x00").unwrap();
        assert_eq!(rules[0].matches, [Match::equals(Field::Family, 1u8)]);
    }

    #[test]
    fn a_rule_cut_anywhere_is_refused() {
        for end in 1..RULE.len() {
            assert!(read(&RULE[..end]).is_err(), "{}", &RULE[..end]);
        }
    }

    #[test]
    fn bad_values_are_named() {
        for (good, bad, message) in [
            ("88", "65536", "`65536` is not a number from 0 to 65535"),
            ("88", "79", "`80 : 79`"),
            ("0.0.0.0/0", "::/0", "mixes"),
        ] {
            assert!(read(&RULE.replace(good, bad)).unwrap_err().to_string().contains(message));
        }
    }

    #[test]
    fn traces_take_numbers_and_addresses() {
        let trace =
            headers(&Source::new("f", "1\t2\t3\t4\t6\t0\t9\n0.0.0.1 0.0.0.2 3 4 6\n::1 ::2 3 4 6"));
        let v4 = FiveTuple { family: Family::V4, saddr: 1, daddr: 2, sport: 3, dport: 4, proto: 6 };
        assert_eq!(trace.unwrap(), [v4, v4, FiveTuple { family: Family::V6, ..v4 }]);
    }
}
