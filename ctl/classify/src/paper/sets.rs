//! Sets of prefixes and filters, which find the members that cover a given one (are
//! *above* it), that it covers (are *below* it), or that conflict with it (lie *across* it).
//!
//! All of them count their members, since many rules can ask for the same one.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::filter::{Filter, Prefix};

/// One reference more, or one fewer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Add,
    Remove,
}

impl Change {
    /// Changes `count`, and says whether that was the first reference or the last.
    pub fn apply(self, count: &mut u32) -> bool {
        let before = *count;
        *count = if self == Self::Add { before + 1 } else { before - 1 };
        before.min(*count) == 0
    }

    /// The same for the count of `key`, which is in `counts` unless it is 0.
    pub fn tally<K: Hash + Eq>(self, counts: &mut FxHashMap<K, u32>, key: K) -> bool {
        let mut entry = match counts.entry(key) {
            Entry::Occupied(entry) => entry,
            vacant => vacant.insert_entry(0),
        };
        let flipped = self.apply(entry.get_mut());
        if *entry.get() == 0 {
            entry.remove();
        }
        flipped
    }

    /// Puts `key` into `set`, or takes it out.
    pub fn apply_to_set<K: Ord>(self, set: &mut BTreeSet<K>, key: K) {
        match self {
            Self::Add => set.insert(key),
            Self::Remove => set.remove(&key),
        };
    }
}

/// Prefixes of one field.
#[derive(Default)]
pub struct Prefixes {
    counts: FxHashMap<Prefix, u32>,
    sorted: BTreeSet<Prefix>,
    /// How many there have been of each length.
    lengths: BTreeMap<u8, u32>,
}

impl Prefixes {
    /// Says whether `prefix` came or went.
    pub fn change(&mut self, prefix: Prefix, change: Change) -> bool {
        let flipped = change.tally(&mut self.counts, prefix);
        if flipped {
            change.apply_to_set(&mut self.sorted, prefix);
            change.apply(self.lengths.entry(prefix.len).or_default());
        }
        flipped
    }

    /// The lengths of the members, ascending.
    pub fn lengths(&self) -> impl DoubleEndedIterator<Item = u8> {
        self.lengths.iter().filter(|(_, count)| **count != 0).map(|(&len, _)| len)
    }

    /// The members that cover `prefix`, longest first.
    pub fn above(&self, prefix: Prefix) -> impl Iterator<Item = Prefix> {
        let lengths = self.lengths().rev().filter(move |&len| len <= prefix.len);
        lengths.map(move |len| prefix.cut(len)).filter(|cut| self.counts.contains_key(cut))
    }

    /// The members that `prefix` covers, in order.
    pub fn below(&self, prefix: Prefix) -> impl Iterator<Item = Prefix> {
        self.sorted.range(prefix.below()).copied()
    }
}

/// Filters of two fields.
#[derive(Default)]
pub struct Pairs {
    counts: FxHashMap<Filter<2>, u32>,
    /// For each field, its prefixes, and the members with that field first.
    fields: [(Prefixes, BTreeSet<(Prefix, Prefix)>); 2],
}

impl Pairs {
    /// Says whether `filter` came or went.
    pub fn change(&mut self, filter: Filter<2>, change: Change) -> bool {
        let flipped = change.tally(&mut self.counts, filter);
        for (field, (prefixes, sorted)) in self.fields.iter_mut().enumerate().filter(|_| flipped) {
            prefixes.change(filter[field], change);
            change.apply_to_set(sorted, (filter[field], filter[1 - field]));
        }
        flipped
    }

    /// The members that are above `filter` in `field`, and below or equal in the other.
    pub fn across(&self, filter: Filter<2>, field: usize) -> impl Iterator<Item = Filter<2>> {
        let (prefixes, sorted) = &self.fields[field];
        let (first, last) = filter[1 - field].below().into_inner();
        let shorter = prefixes.above(filter[field]).filter(move |&own| own != filter[field]);
        shorter
            .flat_map(move |own| sorted.range((own, first)..=(own, last)))
            .map(move |&(own, other)| Filter([other; 2]).with(field, own))
    }

    /// The resolver of `filter` with each member that it conflicts with: one
    /// that overlaps it, while neither covers the other.
    pub fn resolvers(&self, filter: Filter<2>) -> Vec<Filter<2>> {
        let across = self.across(filter, 0).chain(self.across(filter, 1));
        across.filter(|other| !other.covers(&filter)).map(|other| filter.resolver(&other)).collect()
    }
}

/// Filters, for pre-computation: a trie with a level for each field.
pub struct Covers<const D: usize> {
    /// For some fields of a member, the lengths that follow in the next one, with their counts.
    levels: [FxHashMap<Filter<D>, Branches>; D],
}

type Branches = SmallVec<[(u8, u32); 2]>;

impl<const D: usize> Default for Covers<D> {
    fn default() -> Self {
        Self { levels: std::array::from_fn(|_| FxHashMap::default()) }
    }
}

impl<const D: usize> Covers<D> {
    pub fn change(&mut self, filter: Filter<D>, change: Change) {
        let mut stem = Filter::ANY;
        for (field, level) in self.levels.iter_mut().enumerate() {
            let (lengths, len) = (level.entry(stem).or_default(), filter[field].len);
            let at = lengths.iter().position(|known| known.0 == len).unwrap_or_else(|| {
                lengths.push((len, 0));
                lengths.len() - 1
            });
            change.apply(&mut lengths[at].1);
            lengths.retain(|known| known.1 != 0);
            if lengths.is_empty() {
                level.remove(&stem);
            }
            stem.0[field] = filter[field];
        }
    }

    /// The members that cover `filter`, each with what `values` has for it.
    pub fn of<'a, V>(
        &self,
        filter: &Filter<D>,
        values: &'a FxHashMap<Filter<D>, V>,
    ) -> Vec<(&'a Filter<D>, &'a V)> {
        let mut found = Vec::new();
        self.visit(filter, Filter::ANY, 0, &mut |cut| found.extend(values.get_key_value(&cut)));
        found
    }

    fn visit(
        &self,
        filter: &Filter<D>,
        stem: Filter<D>,
        field: usize,
        found: &mut impl FnMut(Filter<D>),
    ) {
        let Some(level) = self.levels.get(field) else { return found(stem) };
        for &(len, _) in level.get(&stem).into_iter().flatten() {
            if len <= filter[field].len {
                self.visit(filter, stem.with(field, filter[field].cut(len)), field + 1, found);
            }
        }
    }
}
