// SPDX-License-Identifier: MIT OR GPL-2.0

//! Patches: the rules that a large chain has gained and lost since it was compiled.
//!
//! A patch is a small chain in a slot of its own, so a change uploads that and
//! leaves the *base* alone. Each of its rules has an [`Anchor`] in the base, and
//! a bitmap marks the base's deleted rules. The walk searches both and takes the
//! earlier match. `tsctl` folds a patch into a new base before it grows large.

use super::chain::Chain;
use super::host::{Host, Position};
use super::segment::Segments;
use super::table::Hit;
use super::walk::{Cursor, Found, Walk};
use super::wire::{record, Record};

record! {
    /// Where a rule of a patch stands. Anchors ascend with the rules.
    pub struct Anchor {
        /// It comes before this rule of the base.
        pub before: u32,
        /// It *is* that rule, which the base's tables may have left out because
        /// one that is now deleted used to hide it.
        pub restores: bool,
    }
}

impl<'a, S: Segments + ?Sized, H: Host> Walk<'a, S, H> {
    /// The patch of `chain`, if it has been changed.
    #[inline(always)]
    pub(super) fn patch(&self, chain: Chain<'_>) -> Option<Chain<'a>> {
        match chain.header().patch {
            0 => None,
            slot => Chain::new(self.segments.segment(slot)?),
        }
    }

    /// Corrects what was `found` in a base for its `patch`.
    #[inline(always)]
    pub(super) fn amend(&mut self, mut found: Found<'a>, patch: Chain<'a>) -> Option<Found<'a>> {
        while patch.removes(found.hit.rule()) {
            self.spend(1)?;
            let hit = self.search_again(found.next.slot, found.chain, found.next.rule)?;
            found = Found::new(found.chain, hit, found.next);
        }
        let (anchors, next) = (patch.anchors()?, found.next);
        let earlier = |rule| anchors.get(rule).filter(|anchor| anchor.before <= found.by.rule);
        if earlier(next.added).is_none() {
            return Some(found);
        }
        let slot = found.chain.header().patch;
        let hit = self.search_again(slot, patch, next.added)?;
        let Some(Anchor { before, restores }) = earlier(hit.rule()) else {
            return Some(Found { next: Cursor { added: hit.rule(), ..next }, ..found });
        };
        let next = Cursor { rule: before, added: hit.rule().wrapping_add(1), ..next };
        Some(if restores {
            Found::new(found.chain, Hit::new(before, hit.bits as u8), next)
        } else {
            let by = Position { slot, rule: hit.rule() };
            Found { chain: patch, hit, by, next }
        })
    }

    /// The search is large, and only the walk's own call is worth inlining.
    #[inline(never)]
    fn search_again(&mut self, slot: u32, chain: Chain<'_>, from: u32) -> Option<Hit> {
        // A patch has scratch words of its own.
        self.slot = slot;
        self.search(chain, from)
    }
}
