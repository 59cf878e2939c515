// SPDX-License-Identifier: MIT OR GPL-2.0

//! Binary search over a tree of tuples. Descended once, this is the Kd-tree's search.

use super::super::wire::{record, Record};
use super::hash::{Entry, Lengths};

/// The most branches on a way down one tree.
pub const MAX_DEPTH: u32 = 32;

record! {
    /// A tuple in a search tree. Branches name each other by index, and a node's
    /// last branch is its root.
    pub struct Branch {
        /// The tuple to probe.
        pub lengths: Lengths,
        /// Where to go after a miss.
        pub shorter: u32,
        /// Where to go after a hit.
        pub longer: u32,
        /// On the diagonal, the tree of the tuples that are longer in the destination alone.
        pub column: u32,
        /// The same for the source.
        pub row: u32,
    }
}

impl Branch {
    /// The index of no branch.
    pub const NONE: u32 = u32::MAX;

    /// A branch that leads nowhere.
    pub const fn leaf(lengths: Lengths) -> Self {
        let none = Self::NONE;
        Self { lengths, shorter: none, longer: none, column: none, row: none }
    }
}

/// A tuple space, as one key sees it: an image's, or one that is being changed.
pub trait Tuples {
    /// What is pre-computed for an entry.
    type Answer: Copy;

    /// The branch at `index`, if there is one.
    fn branch(&self, index: u32) -> Option<Branch>;

    /// The entry that the key matches in one tuple.
    fn probe(&mut self, lengths: Lengths) -> Option<Entry<Self::Answer>>;
}

/// The last hit on the way down from `root`, which is the longest.
#[inline]
pub fn descend<T: Tuples>(tuples: &mut T, root: u32) -> Option<(Branch, Entry<T::Answer>)> {
    let (mut next, mut last) = (root, None);
    for _ in 0..MAX_DEPTH {
        let Some(branch) = tuples.branch(next) else { break };
        next = branch.shorter;
        if let Some(entry) = tuples.probe(branch.lengths) {
            (next, last) = (branch.longer, Some((branch, entry)));
        }
    }
    last
}
