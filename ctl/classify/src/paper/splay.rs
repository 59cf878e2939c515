//! Self-adjusting binary search on prefix lengths (Ben Neji and Bouhoula).
//!
//! Each field is searched on its own for its longest prefix: one hash probe for
//! each length on a way down a tree of lengths. The tree is a splay tree. A search
//! lifts the best length to the root and its successor beside it, so the same
//! value next takes two probes: a hit and a miss. A value with no prefix at all
//! is rejected by the shortest length, which is kept just below the root.
//!
//! ```text
//! rules      A = 110*   B = 11010*   C = 1010*
//! markers    1101* for B, 101* for C
//! value      11011 hits in 4, misses in 5, and has the answer of 1101*: A
//! ```
//!
//! As a tree can take any shape, a prefix leaves a marker at every shorter length.
//! Lookups write, so each CPU has its own trees. The paper does not say how the
//! fields combine: here the lists of rules that they yield are intersected.
//!
//! A field takes 2 probes for a repeated value, O(log w) amortised and w at worst,
//! and O(n w) entries. The intersection can take time in proportion to the lists.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use tsfw_common::ranges::Range;
use tsfw_datapath::chain::Partition;
use tsfw_datapath::paper::hash::{Entry, Role, FIELDS};
use tsfw_datapath::paper::splay::{Field, Group, Plan};
use tsfw_datapath::paper::Kind;
use tsfw_datapath::wire::Record;

use super::cuckoo::Slots;
use super::filter::{prefixes, values, width, Filter, Prefix};
use super::sets::{Change, Prefixes};
use super::writer::{encode, Cost, Header, HeaderRule, Search, Writer};
use crate::space::{CellId, Space};
use crate::tables::append;

/// How many numbers on a list take the room of one entry.
const NUMBERS_PER_ENTRY: usize = 8;

/// The cells that have the same range in every field.
struct Rule {
    /// One bit for each field that is not a wildcard.
    fields: u32,
    cells: Vec<CellId>,
    ranges: [Range; FIELDS.len()],
}

/// The header rules of `cells`, group by group.
fn rules(space: &Space, cells: impl Iterator<Item = CellId>) -> Vec<Rule> {
    let mut alike: FxHashMap<[Range; FIELDS.len()], Vec<CellId>> = FxHashMap::default();
    for cell in cells {
        alike
            .entry(std::array::from_fn(|field| values(space, cell, field)))
            .or_default()
            .push(cell);
    }
    let rule = |(ranges, cells): ([Range; FIELDS.len()], _)| {
        let bit = |field| u32::from(ranges[field] != Range::prefix(0, 0, width(field))) << field;
        Rule { fields: (0..FIELDS.len()).map(bit).sum(), cells, ranges }
    };
    let mut rules: Vec<Rule> = alike.into_iter().map(rule).collect();
    rules.sort_unstable_by_key(|rule| (rule.fields, rule.cells[0]));
    rules
}

/// The hash tables of one field.
#[derive(Default)]
pub struct Tables {
    prefixes: Prefixes,
    /// For each prefix, the rules that it or a shorter one belongs to, ascending.
    lists: BTreeMap<Prefix, Vec<u32>>,
}

impl Tables {
    /// The tables for prefixes with their rules, unless their lists overdraw `budget`.
    pub fn new(owned: impl Iterator<Item = (Prefix, u32)>, budget: &mut usize) -> Option<Self> {
        let mut own: BTreeMap<Prefix, Vec<u32>> = BTreeMap::new();
        owned.for_each(|(prefix, rule)| own.entry(prefix).or_default().push(rule));
        let mut tables = Self::default();
        for (prefix, mut list) in own {
            list.extend(tables.best(prefix).into_iter().flat_map(|above| &tables.lists[&above]));
            list.sort();
            *budget = budget.checked_sub(list.len())?;
            tables.prefixes.change(prefix, Change::Add);
            tables.lists.insert(prefix, list);
        }
        Some(tables)
    }

    fn best(&self, prefix: Prefix) -> Option<Prefix> {
        self.prefixes.above(prefix).next()
    }

    /// Every prefix and marker, with the longest prefix that covers it.
    pub fn entries(&self) -> Vec<(Prefix, Option<Prefix>)> {
        let (mut entries, mut previous) = (Vec::new(), Prefix::ANY);
        for &prefix in self.lists.keys() {
            // What it shares with any earlier prefix, it shares with the one before it.
            let cuts = self.prefixes.lengths().filter(|&len| len <= prefix.len);
            let fresh = cuts.map(|len| prefix.cut(len)).filter(|cut| !cut.covers(previous));
            entries.extend(fresh.map(|cut| (cut, self.best(cut))));
            previous = prefix;
        }
        entries
    }

    pub fn list(&self, prefix: Prefix) -> &[u32] {
        &self.lists[&prefix]
    }

    /// Adds the entries to `slots`, and what they answer to `lists`, whose first is empty.
    fn write(&self, field: usize, slots: &mut Slots<5>, lists: &mut Vec<u32>) {
        let mut starts = FxHashMap::default();
        for (prefix, best) in self.entries() {
            let answer = best.map_or(0, |best| {
                *starts.entry(best).or_insert_with(|| {
                    let start = lists.len() as u32;
                    lists.push(self.list(best).len() as u32);
                    lists.extend(self.list(best));
                    start
                })
            });
            let role = if best == Some(prefix) { Role::Rule } else { Role::Marker };
            slots.push((Filter::ANY.with(field, prefix), Entry { role, settles: false, answer }));
        }
    }

    /// The most that the header rules of `group` on any one list cost.
    fn worst(&self, group: &Group, headers: &[Header]) -> Cost {
        let cost = |list: &Vec<u32>| {
            let [start, end] = [group.start, group.end].map(|at| list.partition_point(|&n| n < at));
            list[start..end].iter().map(|&number| headers[number as usize].cost).sum()
        };
        self.lists.values().map(cost).fold(Cost::default(), Cost::max)
    }
}

fn groups(rules: &[Rule], headers: &[Header]) -> Vec<Group> {
    let mut end = 0;
    let group = |alike: &[Rule]| {
        let start = end;
        end += alike.len() as u32;
        Group { first: headers[start as usize].first, fields: alike[0].fields, start, end }
    };
    let mut groups: Vec<Group> = rules.chunk_by(|a, b| a.fields == b.fields).map(group).collect();
    groups.sort_by_key(|group| group.first);
    groups
}

/// The most that testing the matches of `group` costs. They are on one list of each field.
fn matches_cost(group: &Group, fields: &[Tables], headers: &[Header]) -> Cost {
    let own = fields.iter().enumerate().filter(|(field, _)| group.fields >> field & 1 != 0);
    let costs = own.map(|(_, tables)| tables.worst(group, headers));
    costs.reduce(Cost::min).unwrap_or(headers[group.start as usize].cost)
}

/// Writes one partition, unless it is over `budget`.
pub fn index(part: &[HeaderRule<5>], budget: usize, writer: &mut Writer<'_>) -> Option<Search> {
    let rules = rules(writer.space, part.iter().flat_map(|rule| rule.cells.iter().copied()));
    let mut budget = budget * NUMBERS_PER_ENTRY;
    let tables = |field: usize| {
        let own = rules.iter().zip(0..).filter(|(rule, _)| rule.fields >> field & 1 != 0);
        let owned = own.flat_map(|(rule, number)| {
            prefixes(rule.ranges[field], field).into_iter().map(move |prefix| (prefix, number))
        });
        Tables::new(owned, &mut budget)
    };
    let fields: Vec<Tables> = (0..FIELDS.len()).map(tables).collect::<Option<_>>()?;

    let header = |rule: &Rule| writer.header(&Filter::<5>::ANY, rule.cells.clone());
    let headers: Vec<Header> = rules.iter().map(header).collect();
    let groups = groups(&rules, &headers);
    let mut cost: Cost = groups.iter().map(|group| matches_cost(group, &fields, &headers)).sum();

    let (mut slots, mut lists, mut trees) = (Slots::new(), vec![0], Vec::new());
    let mut bytes = vec![0; Plan::SIZE];
    for (field, tables) in fields.iter().enumerate() {
        tables.write(field, &mut slots, &mut lists);
        let lengths = append(&mut bytes, tables.prefixes.lengths());
        trees.push(Field { lengths, scratch: writer.tables.scratch });
        writer.tables.scratch += lengths.len + 1;
        cost = cost + Cost::probes(lengths.len.into());
    }
    let plan = Plan {
        fields: append(&mut bytes, trees),
        groups: append(&mut bytes, groups),
        headers: append(&mut bytes, headers.iter().map(Partition::from)),
        lists: append(&mut bytes, lists),
    };
    bytes[..Plan::SIZE].copy_from_slice(&encode([plan]));
    Some(Search { link: writer.search(Kind::Splay, slots, &bytes), cost })
}
