//! Seeded headers, drawn from rules.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use fastrand::Rng;

use crate::classbench::{Header, Rule, TCP, UDP};

/// How headers are drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Any rule, any point in it, and no header twice while fresh ones can be found.
    Uniform,
    /// The same, with fields often on a rule's bounds or one step outside.
    Edges,
    /// A few flows carry most packets: the k-th busiest has a share of about 1/k.
    Skewed,
}

/// Draws that repeat a header before one is let through. Some rules match only one.
const ATTEMPTS: usize = 64;

/// A random header that matches `rule`.
pub fn inside(rule: &Rule, rng: &mut Rng) -> Header {
    Header {
        saddr: rule.saddr.fill(rng.u128(..)),
        daddr: rule.daddr.fill(rng.u128(..)),
        sport: rng.u16(rule.sport.clone()),
        dport: rng.u16(rule.dport.clone()),
        proto: rule.proto.unwrap_or_else(|| [TCP, UDP, rng.u8(..)][rng.usize(..3)]),
    }
}

fn port_edges(ports: &RangeInclusive<u16>) -> [u16; 4] {
    let (low, high) = (*ports.start(), *ports.end());
    [low, high, low.wrapping_sub(1), high.wrapping_add(1)]
}

/// Moves some fields to a bound, and fewer just past it, so that most of the rule still holds.
fn near_edges(rule: &Rule, rng: &mut Rng) -> Header {
    fn nudge<T: Copy>(field: &mut T, edges: [T; 4], rng: &mut Rng) {
        *field = match rng.usize(..12) {
            draw @ 0..6 => edges[draw % 2],
            draw @ 6..8 => edges[draw - 4],
            _ => *field,
        };
    }
    let mut header = inside(rule, rng);
    let proto = header.proto;
    nudge(&mut header.saddr, rule.saddr.edges(), rng);
    nudge(&mut header.daddr, rule.daddr.edges(), rng);
    nudge(&mut header.sport, port_edges(&rule.sport), rng);
    nudge(&mut header.dport, port_edges(&rule.dport), rng);
    nudge(&mut header.proto, [proto, proto, proto.wrapping_sub(1), proto.wrapping_add(1)], rng);
    header
}

/// `count` headers, each with the index of the rule it was drawn from. An earlier rule may match too.
pub fn with_origins(rules: &[Rule], count: usize, style: Style, seed: u64) -> Vec<(Header, usize)> {
    let mut rng = Rng::with_seed(seed);
    let mut seen = HashSet::with_capacity(count);
    let draw = if style == Style::Edges { near_edges } else { inside };
    let mut fresh = || {
        let draws = (1..).map(|attempt| {
            let origin = rng.usize(..rules.len());
            (attempt, (draw(&rules[origin], &mut rng), origin))
        });
        { draws }.find(|(attempt, drawn)| seen.insert(drawn.0) || *attempt == ATTEMPTS).unwrap().1
    };
    let flows: Vec<_> = (0..count).map(|_| fresh()).collect();
    if style != Style::Skewed {
        return flows;
    }
    (0..count).map(|_| flows[(count as f64).powf(rng.f64()) as usize - 1]).collect()
}

/// `count` headers drawn from `rules`.
pub fn headers(rules: &[Rule], count: usize, style: Style, seed: u64) -> Vec<Header> {
    with_origins(rules, count, style, seed).into_iter().map(|(header, _)| header).collect()
}

/// `count` headers, half of them uniform and half near edges: the trace to find mistakes with.
pub fn searching(rules: &[Rule], count: usize, seed: u64) -> Vec<Header> {
    [Style::Uniform, Style::Edges].map(|style| headers(rules, count / 2, style, seed)).concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::generate::{self, Shape};
    use crate::prefix::Family;

    #[test]
    fn each_style_keeps_its_promise() {
        let rules = generate::rules(100, Family::V4, Shape::Acl, 1);
        let census = |style| {
            let trace = with_origins(&rules, 1000, style, 1);
            let inside = trace.iter().filter(|(header, origin)| rules[*origin].matches(header));
            (inside.count(), trace.iter().map(|drawn| drawn.0).collect::<HashSet<_>>().len())
        };
        assert_eq!(census(Style::Uniform), (1000, 1000));
        assert!(matches!(census(Style::Edges), (300..800, 1000)));
        assert!(matches!(census(Style::Skewed), (1000, 100..500)));
    }
}
