//! Classifiers that take one change at a time.
//!
//! These are the tuple spaces of the `diagonal`, `mirror`, `kdtree` and `pruning`
//! engines, kept in memory. Markers and resolvers are counted, so each goes with
//! the last filter that needs it, and a classifier always holds just what a fresh
//! one with the same filters would.
//!
//! ```
//! use tsfw_classify::classifier::Classifier;
//!
//! // Two fields of six bits. A prefix is a value and how many of its leading bits count.
//! let mut classifier = Classifier::diagonal([6, 6])?;
//! let (a, b) = ([(0b100000, 2), (0b100111, 6)], [(0b101000, 3), (0b100000, 3)]);
//! classifier.insert(a, 1)?;
//! classifier.insert(b, 2)?;
//! assert_eq!(classifier.first([0b101000, 0b100111]), Some(1));
//! classifier.remove(a, 1)?;
//! assert_eq!(classifier.first([0b101000, 0b100111]), Some(2));
//! assert_eq!(classifier.first([0b001000, 0b100111]), None);
//! # Ok::<(), tsfw_classify::classifier::Error>(())
//! ```

use std::collections::BTreeSet;
use std::fmt;

use rustc_hash::FxHashMap;
use tsfw_datapath::paper::hash::{Role, FIELDS};
use tsfw_datapath::paper::tree::MAX_DEPTH;

use crate::paper::diagonal::{Diagonal, BALANCED};
use crate::paper::entries::{Entries, Precomputed, Scheme};
use crate::paper::filter::{Filter, Prefix};
use crate::paper::kdtree::KdTree;
use crate::paper::mirror::Mirror;
use crate::paper::pruning::Pruning;
use crate::paper::sets::{Change, Covers};

/// Fields or a prefix that a [`Classifier`] cannot take.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(String);

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// Filters of `D` fields, each with a priority. The lowest priority wins.
///
/// A field is from 1 to 128 bits wide. Nothing is partitioned, so filters that
/// conflict a lot take the memory that their paper's construction does.
pub struct Classifier<const D: usize> {
    widths: [u8; D],
    scheme: Box<dyn Scheme<D> + Send + Sync>,
    priorities: FxHashMap<Filter<D>, BTreeSet<u32>>,
    covers: Covers<D>,
    entries: Precomputed<D>,
    /// The entries in the order of each field, to find those that a filter covers.
    by_field: [BTreeSet<(Prefix, Filter<D>)>; D],
}

impl Classifier<2> {
    /// Lee and Shieh's diagonal search, for fields of so many bits.
    pub fn diagonal(widths: [u8; 2]) -> Result<Self, Error> {
        Self::new(widths, |entries| Diagonal::full(entries, Role::Resolver, BALANCED, widths))
    }

    /// Alutoin and Raatikainen's search. It adds the resolving rules itself.
    pub fn mirror(widths: [u8; 2]) -> Result<Self, Error> {
        Self::new(widths, |entries| Mirror::full(entries, BALANCED, widths))
    }

    /// The enhanced tuple pruning of Wang and others.
    pub fn pruning(widths: [u8; 2]) -> Result<Self, Error> {
        Self::new(widths, Pruning::new)
    }
}

impl<const D: usize> Classifier<D> {
    /// Shieh, Lee and Lin's full Kd-tree, for up to five fields. It has at most 32
    /// levels, which is enough for an IPv6 five-tuple.
    pub fn kdtree(widths: [u8; D]) -> Result<Self, Error> {
        let levels: u32 = widths.iter().map(|width| u8::BITS - width.leading_zeros()).sum();
        if !(1..=FIELDS.len()).contains(&D) || levels >= MAX_DEPTH {
            return Err(Error(format!(
                "fields of {widths:?} bits make no tree of up to {MAX_DEPTH} levels and 5 fields"
            )));
        }
        Self::new(widths, |entries| KdTree::full(entries, widths))
    }

    fn new<S: Scheme<D> + Send + Sync + 'static>(
        widths: [u8; D],
        scheme: impl FnOnce(Entries<D>) -> S,
    ) -> Result<Self, Error> {
        if let Some(width) = widths.iter().find(|width| !(1..=128).contains(*width)) {
            return Err(Error(format!("a field has from 1 to 128 bits, not {width}")));
        }
        Ok(Self {
            widths,
            scheme: Box::new(scheme(Entries::journalled())),
            priorities: FxHashMap::default(),
            covers: Covers::default(),
            entries: Precomputed::default(),
            by_field: std::array::from_fn(|_| BTreeSet::new()),
        })
    }

    /// Adds a filter: for each field, a value and the length of its prefix.
    /// Says whether it was not yet there with this priority.
    pub fn insert(&mut self, prefixes: [(u128, u8); D], priority: u32) -> Result<bool, Error> {
        let filter = self.filter(prefixes)?;
        let priorities = self.priorities.entry(filter).or_default();
        let (first, inserted) = (priorities.is_empty(), priorities.insert(priority));
        self.update(filter, first.then_some(Change::Add));
        Ok(inserted)
    }

    /// Removes what [`insert`](Self::insert) added, and says whether it was there.
    pub fn remove(&mut self, prefixes: [(u128, u8); D], priority: u32) -> Result<bool, Error> {
        let filter = self.filter(prefixes)?;
        let Some(priorities) = self.priorities.get_mut(&filter) else { return Ok(false) };
        let (removed, last) = (priorities.remove(&priority), priorities.is_empty());
        if last {
            self.priorities.remove(&filter);
        }
        self.update(filter, last.then_some(Change::Remove));
        Ok(removed)
    }

    /// The lowest priority among the filters that `values` match. A value too
    /// large for its field matches none.
    pub fn first(&self, values: [u128; D]) -> Option<u32> {
        let key = self.filter(std::array::from_fn(|field| (values[field], self.widths[field])));
        self.scheme.search(key.ok()?, &self.entries)
    }

    /// How many distinct filters, markers and resolvers it holds.
    pub fn entries(&self) -> usize {
        self.entries.len()
    }

    fn filter(&self, prefixes: [(u128, u8); D]) -> Result<Filter<D>, Error> {
        let mut filter = Filter::ANY;
        for (field, ((value, len), width)) in prefixes.into_iter().zip(self.widths).enumerate() {
            let spare = 128 - u32::from(width);
            if len > width || value.leading_zeros() < spare {
                return Err(Error(format!("{value:#x}/{len} does not fit in {width} bits")));
            }
            filter.0[field] = Prefix::new(value << spare, len);
        }
        Ok(filter)
    }

    /// Brings the entries up to date after the priorities of `filter` changed.
    fn update(&mut self, filter: Filter<D>, change: Option<Change>) {
        if let Some(change) = change {
            self.covers.change(filter, change);
            self.scheme.change(filter, change);
        }
        let mut stale = self.scheme.entries().journal.replace(Vec::new()).unwrap_or_default();
        let field = (0..D).max_by_key(|&field| filter[field].len).unwrap_or(0);
        let below = self.by_field[field].range((filter[field], Filter::ANY)..);
        let below = below.take_while(|(prefix, _)| filter[field].covers(*prefix));
        stale.extend(below.map(|(_, entry)| entry).filter(|entry| filter.covers(entry)));
        stale.into_iter().for_each(|entry| self.precompute(entry));
    }

    fn precompute(&mut self, filter: Filter<D>) {
        let change = if let Some(references) = self.scheme.entries().references.get(&filter) {
            let covering = self.covers.of(&filter, &self.priorities);
            let best = covering.iter().filter_map(|(_, own)| own.first().copied()).min();
            let entry = references.entry(&filter, covering.iter().map(|rule| rule.0), best);
            self.entries.insert(filter, entry).is_none().then_some(Change::Add)
        } else {
            self.entries.remove(&filter).map(|_| Change::Remove)
        };
        let Some(change) = change else { return };
        for (sorted, prefix) in self.by_field.iter_mut().zip(filter.0) {
            change.apply_to_set(sorted, (prefix, filter));
        }
    }
}
