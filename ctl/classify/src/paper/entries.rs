//! The entries of a tuple space, and what the constructions have in common.

use rustc_hash::FxHashMap;
use tsfw_datapath::paper::hash::{Entry, Lengths, Role};
use tsfw_datapath::paper::tree::{Branch, Tuples};

use super::filter::Filter;
use super::sets::Change;

/// What keeping an entry costs, in comparisons of two filters.
pub const ENTRY_WORK: usize = 32;

/// How many references an entry has in each [`Role`].
#[derive(Clone, Copy, Default)]
pub struct References([u32; Role::ALL.len()]);

impl References {
    pub fn role(self) -> Role {
        Role::ALL.into_iter().find(|&role| self.0[role as usize] != 0).unwrap_or(Role::Marker)
    }

    /// The entry for `filter`, given the rules that cover it.
    pub fn entry<'a, const D: usize, A>(
        self,
        filter: &Filter<D>,
        mut covering: impl Iterator<Item = &'a Filter<D>>,
        answer: A,
    ) -> Entry<A> {
        let [source, destination, ..] = filter.lengths().0;
        // Whether the mirror search may stop at this entry. On the diagonal it may if the entry
        // is no marker (step 1 in the paper). In a column it may if a rule with a longer
        // destination covers the entry (steps 5.1 and 5.2).
        let settles = if source == destination {
            self.0[Role::Marker as usize] == 0
        } else {
            covering.any(|rule| rule.lengths().0[1] > source)
        };
        Entry { role: self.role(), settles, answer }
    }
}

/// Rules, markers and resolvers. Each stays for as long as anything refers to it.
pub struct Entries<const D: usize> {
    pub references: FxHashMap<Filter<D>, References>,
    /// The entries that gained or lost a role, if the caller wants to know.
    pub journal: Option<Vec<Filter<D>>>,
    /// What is left of the budget, if there is one.
    work: Option<usize>,
}

impl<const D: usize> Entries<D> {
    /// For a construction that is given up once it has cost as much as `budget` entries.
    pub fn within(budget: usize) -> Self {
        Self { references: FxHashMap::default(), journal: None, work: Some(budget * ENTRY_WORK) }
    }

    /// For a space that takes changes. It has no budget, and keeps a journal.
    pub fn journalled() -> Self {
        Self { references: FxHashMap::default(), journal: Some(Vec::new()), work: None }
    }

    pub fn spend(&mut self, work: usize) {
        self.work = self.work.map(|left| left.saturating_sub(work));
    }

    /// `None` once the budget is spent. The entries are then incomplete.
    pub fn affordable(&self) -> Option<()> {
        (self.work != Some(0)).then_some(())
    }

    /// Counts a reference, and says whether `filter` gained or lost `role` by it.
    pub fn change(&mut self, filter: Filter<D>, role: Role, change: Change) -> bool {
        let References(counts) = self.references.entry(filter).or_default();
        let new = *counts == [0; Role::ALL.len()];
        let flipped = change.apply(&mut counts[role as usize]);
        if *counts == [0; Role::ALL.len()] {
            self.references.remove(&filter);
        }
        self.spend(if new { ENTRY_WORK } else { 1 });
        if let Some(journal) = self.journal.as_mut().filter(|_| flipped) {
            journal.push(filter);
        }
        flipped
    }
}

/// Entries with the priority of the best rule that covers each.
pub type Precomputed<const D: usize> = FxHashMap<Filter<D>, Entry<Option<u32>>>;

/// A paper's tuple space, which can be changed one filter at a time.
pub trait Scheme<const D: usize> {
    /// Adds a rule that is not there, or removes one that is, with its markers and resolvers.
    fn change(&mut self, rule: Filter<D>, change: Change);

    fn entries(&mut self) -> &mut Entries<D>;

    /// The best priority that the paper's search finds for `key`.
    fn search(&self, key: Filter<D>, entries: &Precomputed<D>) -> Option<u32>;
}

/// Lets the datapath's searches run on a [`Scheme`].
pub struct Prober<'a, const D: usize> {
    pub key: Filter<D>,
    pub entries: &'a Precomputed<D>,
    pub branches: &'a [Branch],
}

impl<const D: usize> Tuples for Prober<'_, D> {
    type Answer = Option<u32>;

    fn branch(&self, index: u32) -> Option<Branch> {
        self.branches.get(index as usize).copied()
    }

    fn probe(&mut self, lengths: Lengths) -> Option<Entry<Option<u32>>> {
        self.entries.get(&self.key.cut(lengths)).copied()
    }
}
