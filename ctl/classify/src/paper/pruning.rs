//! Enhanced tuple pruning (Wang, Chan, Tseng and Chen).
//!
//! Plain tuple pruning looks up each address among the rules' prefixes, and
//! probes the tuples that both lookups allow. This scheme probes just one: that
//! of the two longest prefixes. So that every match is there, a rule leaves an
//! *information marker* at each pair of known prefixes that it covers.
//!
//! ```text
//! rules      A = (10*, 110*)   B = (1010*, 110010*)
//! markers    (10*, 110010*) and (1010*, 110*), whose answer is A
//! key        (100000, 110010) has longest prefixes of 2 and 6 bits, and hits in (2, 6)
//! ```
//!
//! A rule with a wildcard is found by the lookup of its other address alone.
//!
//! A lookup takes two longest-prefix searches and one probe. A rule with a and b
//! prefixes below its own takes a × b entries, so short prefixes cost up to O(n²).

use tsfw_datapath::paper::hash::{Lengths, Role, FIELDS};
use tsfw_datapath::paper::Kind;
use tsfw_datapath::table::{Link, Range};

use super::entries::{Entries, Precomputed, Scheme};
use super::filter::{Filter, Prefix};
use super::sets::{Change, Pairs, Prefixes};
use super::writer::{encode, Cost, HeaderRule, Search, Writer};
use crate::tables::Tables;

/// The one field that `rule` needs, if the other is a wildcard.
fn sole_field(rule: &Filter<2>) -> Option<usize> {
    (0..2).find(|field| rule[1 - field].len == 0)
}

pub struct Pruning {
    entries: Entries<2>,
    /// The rules without a wildcard, and their prefixes in each field.
    rules: Pairs,
    prefixes: [Prefixes; 2],
    /// The prefixes of the others.
    singles: [Prefixes; 2],
}

impl Pruning {
    pub fn new(entries: Entries<2>) -> Self {
        let (rules, prefixes, singles) = Default::default();
        Self { entries, rules, prefixes, singles }
    }

    /// Counts the prefixes of `rule`. A new one needs markers from the rules above it.
    fn prefixes(&mut self, rule: Filter<2>, change: Change) {
        for field in 0..2 {
            if !self.prefixes[field].change(rule[field], change) {
                continue;
            }
            let own = Filter::ANY.with(field, rule[field]);
            for above in self.rules.across(own, field) {
                for other in self.prefixes[1 - field].below(above[1 - field]) {
                    self.entries.change(own.with(1 - field, other), Role::Marker, change);
                }
            }
        }
    }

    /// Counts `rule` and its markers.
    fn cover(&mut self, rule: Filter<2>, change: Change) -> Option<()> {
        self.entries.change(rule, Role::Rule, change);
        for source in self.prefixes[0].below(rule[0]) {
            for destination in self.prefixes[1].below(rule[1]) {
                self.entries.change(Filter([source, destination]), Role::Marker, change);
            }
            self.entries.affordable()?;
        }
        Some(())
    }

    /// The length of the longest prefix of `value` that a rule without a wildcard has.
    fn longest(&self, field: usize, value: Prefix) -> u8 {
        self.prefixes[field].above(value).next().map_or(0, |prefix| prefix.len)
    }

    /// Writes the pruning table of `field`, with the rules that have only that field.
    fn table(&self, field: usize, rules: &[&HeaderRule<2>], writer: &mut Writer<'_>) -> Search {
        let own = rules.iter().copied().filter(|rule| sole_field(&rule.filter) == Some(field));
        let answers = writer.answers(own);
        let mut prefixes: Vec<Prefix> = self.prefixes[field].below(Prefix::ANY).collect();
        prefixes.extend(answers.filters().map(|filter| filter[field]).chain([Prefix::ANY]));
        prefixes.sort_unstable();
        prefixes.dedup();
        let mut worst = Cost::default();
        let leaves = prefixes.into_iter().map(|prefix| {
            let covering = answers.covering(&Filter::ANY.with(field, prefix));
            let leaf = writer.links(self.longest(field, prefix), &covering);
            worst = worst.max(leaf.cost);
            (prefix, leaf.link)
        });
        let steps = steps(leaves);
        let link = nest(field, 0, &steps, writer.tables);
        Search { link, cost: worst + Cost::probes(writer.tables.height(link).into()) }
    }
}

/// Turns `leaves`, which are in order and start with the wildcard, into the values at which the
/// longest prefix changes.
fn steps(leaves: impl Iterator<Item = (Prefix, Link)>) -> Vec<(u128, Link)> {
    let (mut steps, mut open) = (Vec::<(u128, Link)>::new(), Vec::<(Prefix, Link)>::new());
    let mut step = |start, link| {
        steps.pop_if(|last| last.0 == start);
        steps.push((start, link));
    };
    for leaf in leaves.map(Some).chain([None]) {
        while let Some((ended, _)) = open.pop_if(|top| leaf.is_none_or(|l| !top.0.covers(l.0))) {
            if let Some((start, outer)) = ended.last().checked_add(1).zip(open.last()) {
                step(start, outer.1);
            }
        }
        if let Some((prefix, link)) = leaf {
            step(prefix.bits, link);
            open.push((prefix, link));
        }
    }
    steps
}

/// Writes range maps for the lanes of `field` from `level` on. `steps` start at 0 in those lanes.
fn nest(field: usize, level: usize, steps: &[(u128, Link)], tables: &mut Tables) -> Link {
    let lane = |value: u128| (value << (32 * level) >> 96) as u32;
    let is_round = |value: u128| value << (32 * level) << 32 == 0;
    let (mut ranges, mut current) = (Vec::<Range>::new(), Link::EMPTY);
    for group in steps.chunk_by(|a, b| lane(a.0) == lane(b.0)) {
        let start = lane(group[0].0);
        ranges.pop_if(|last| last.start == start);
        let inherited = (!is_round(group[0].0)).then_some((0, current));
        current = group[group.len() - 1].1;
        if inherited.is_none() && group.len() == 1 {
            ranges.push(Range { start, link: current });
        } else {
            let inner: Vec<_> = inherited.into_iter().chain(group.iter().copied()).collect();
            ranges.push(Range { start, link: nest(field, level + 1, &inner, tables) });
            ranges.extend(start.checked_add(1).map(|start| Range { start, link: current }));
        }
    }
    tables.range_map(FIELDS[field][level], ranges)
}

impl Scheme<2> for Pruning {
    fn change(&mut self, rule: Filter<2>, change: Change) {
        if let Some(field) = sole_field(&rule) {
            self.singles[field].change(rule[field], change);
            self.entries.change(rule, Role::Rule, change);
            return;
        }
        // A rule has its markers only while its own prefixes are known.
        if change == Change::Add {
            self.prefixes(rule, change);
        }
        self.rules.change(rule, change);
        self.cover(rule, change);
        if change == Change::Remove {
            self.prefixes(rule, change);
        }
    }

    fn entries(&mut self) -> &mut Entries<2> {
        &mut self.entries
    }

    fn search(&self, key: Filter<2>, entries: &Precomputed<2>) -> Option<u32> {
        let pair = key.cut(Lengths::pair(self.longest(0, key[0]), self.longest(1, key[1])));
        let singles = (0..2).filter_map(|field| {
            Some(Filter::ANY.with(field, self.singles[field].above(key[field]).next()?))
        });
        singles.chain([pair]).filter_map(|filter| entries.get(&filter)?.answer).min()
    }
}

/// Writes one partition, unless it is over `budget`.
pub fn index(rules: &[HeaderRule<2>], budget: usize, writer: &mut Writer<'_>) -> Option<Search> {
    let (pairs, singles): (Vec<_>, Vec<_>) =
        rules.iter().partition(|rule| sole_field(&rule.filter).is_none());
    let mut space = Pruning::new(Entries::within(budget));
    pairs.iter().for_each(|rule| space.prefixes(rule.filter, Change::Add));
    pairs.iter().try_for_each(|rule| space.cover(rule.filter, Change::Add))?;

    let [source, destination] = [0, 1].map(|field| space.table(field, &singles, writer));
    let (slots, answer) = writer.precompute(&space.entries, pairs);
    let link = writer.search(Kind::Pruning, slots, &encode([source.link, destination.link]));
    Some(Search { link, cost: source.cost + destination.cost + Cost::probes(1) + answer })
}
