//! The reference classifier: try every rule, in order.

use std::net::IpAddr;

use crate::classbench::{lines, Header, Rule};
use crate::prefix::{bits, mask};

/// A linear scan of a rule list. Rules are numbered from 1.
pub struct Scan<'a> {
    rules: &'a [Rule],
    /// Each rule's leading 32 bits of both addresses, as value and mask. They
    /// rule out most rules while reading little memory.
    sieve: Vec<(u64, u64)>,
}

fn leading(source: u128, destination: u128) -> u64 {
    ((source >> 96) << 32 | destination >> 96) as u64
}

fn leading_bits(source: IpAddr, destination: IpAddr) -> u64 {
    leading(bits(source), bits(destination))
}

impl<'a> Scan<'a> {
    /// Prepares to scan `rules`.
    pub fn new(rules: &'a [Rule]) -> Self {
        let sieve = rules.iter().map(|Rule { saddr, daddr, .. }| {
            (leading_bits(saddr.first, daddr.first), leading(mask(saddr.len), mask(daddr.len)))
        });
        Self { rules, sieve: sieve.collect() }
    }

    /// The numbers of all rules that match.
    pub fn all(&self, header: &Header) -> impl Iterator<Item = usize> {
        let key = leading_bits(header.saddr, header.daddr);
        let rules = self.sieve.iter().zip(self.rules).enumerate();
        rules
            .filter(move |(_, ((value, mask), rule))| key & mask == *value && rule.matches(header))
            .map(|(index, _)| index + 1)
    }

    /// The number of the first rule that matches.
    pub fn first(&self, header: &Header) -> Option<usize> {
        self.all(header).next()
    }

    /// What `tsctl classify` must print for `trace`, with or without `--all`.
    pub fn report(&self, trace: &[Header], all: bool) -> String {
        let limit = if all { usize::MAX } else { 1 };
        lines(trace.iter().map(|header| {
            let found: Vec<_> = self.all(header).take(limit).map(|n| n.to_string()).collect();
            if found.is_empty() {
                "0".into()
            } else {
                found.join(" ")
            }
        }))
    }

    /// Panics, naming the first header that differs, unless `printed` is [`Self::report`].
    #[track_caller]
    pub fn assert_agrees(&self, trace: &[Header], all: bool, printed: &str, what: &str) {
        let expected = self.report(trace, all);
        for ((header, expected), printed) in trace.iter().zip(expected.lines()).zip(printed.lines())
        {
            assert_eq!(printed, expected, "{what}: the scan (right) disagrees on {header:?}");
        }
        assert_eq!(printed.lines().count(), trace.len(), "{what}: one line for each header");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::classbench::parse;

    #[test]
    fn a_worked_example() {
        let rules = parse(
            "@0.0.0.8/30 0.0.0.0/0 0 : 65535 80 : 81 0x06/0xFF
@0.0.0.0/28 0.0.0.1/32 7 : 7 0 : 65535 0x00/0x00
@2001:db8::/127 ::/0 0 : 65535 0 : 65535 0x00/0x00",
        );
        let trace = parse(
            "11 1 7 81 6\n12 1 7 81 6\n8 1 7 82 6\n8 2 7 80 17
             2001:db8::1 ::1 0 0 0\n2001:db8::2 ::1 0 0 0\n32.1.13.184 0 0 0 0",
        );
        let (rules, trace) = (rules.unwrap(), trace.unwrap());
        assert_eq!(Scan::new(&rules).report(&trace, false), "1\n2\n2\n0\n3\n0\n0\n");
        assert_eq!(Scan::new(&rules).report(&trace[..2], true), "1 2\n2\n");
    }
}
