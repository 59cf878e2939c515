// SPDX-License-Identifier: GPL-2.0

//! Finds the rule that takes over from one that leaves, so that it can be given its counter.
//!
//! `tsctl` gives each rule an *identity*, a hash of its chain and its text. The successor of
//! a rule is the arriving one with the same identity.

use kernel::prelude::*;

use crate::datapath::host::Position;
use crate::quota::Charge;
use crate::refusal::Refusal;
use crate::sys::{self, mem};

/// The rules that a commit brings, by identity: a hash table with linear probing.
pub(crate) struct Successors {
    /// A power of two of them, at most half in use.
    buckets: KVVec<(u64, Position)>,
    /// Random, since userspace chooses the identities.
    seed: u64,
    _charge: Charge,
}

impl Successors {
    /// Where a free bucket points: no ruleset has this slot.
    const NOWHERE: Position = Position { slot: u32::MAX, rule: 0 };

    pub(crate) fn with_room(rules: usize) -> Result<Self, Refusal> {
        let len = (2 * rules).next_power_of_two();
        let _charge = Charge::new(mem::footprint::<(u64, Position)>(len))?;
        let buckets = mem::filled(len, || (0, Self::NOWHERE))?;
        Ok(Self { buckets, seed: sys::random(), _charge })
    }

    /// Of several rules with one identity, the first inherits.
    pub(crate) fn insert(&mut self, identity: u64, position: Position) {
        let index = self.bucket(identity);
        if self.buckets[index].1 == Self::NOWHERE {
            self.buckets[index] = (identity, position);
        }
    }

    pub(crate) fn find(&self, identity: u64) -> Option<Position> {
        Some(self.buckets[self.bucket(identity)].1).filter(|&found| found != Self::NOWHERE)
    }

    /// The bucket that holds `identity`, or the free one where it belongs.
    fn bucket(&self, identity: u64) -> usize {
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let mix = |word: u64| (word ^ word >> 32).wrapping_mul(ODD);
        let mask = self.buckets.len() - 1;
        let mut index = (mix(mix(identity ^ self.seed)) >> 32) as usize & mask;
        while self.buckets[index].1 != Self::NOWHERE && self.buckets[index].0 != identity {
            index = (index + 1) & mask;
        }
        index
    }
}
