// SPDX-License-Identifier: MIT OR GPL-2.0

//! Patches: the rules that a large chain has gained and lost since it was compiled.
//!
//! A patch is a small chain in a slot of its own, so a change uploads that and
//! leaves the *base* alone. Each of its rules has an [`Anchor`] in the base, and
//! a bitmap marks the base's deleted rules. The walk searches both and takes the
//! earlier match. `tsctl` folds a patch into a new base before it grows large.

use super::candidate::Hit;
use super::chain::Chain;
use super::cursor::{Cursor, Found};
use super::host::{Host, Position};
use super::segment::Segments;
use super::walk::Walk;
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
    /// The next match in the tables of `chain` and in its patch, of which
    /// `added` is the first rule to consider. Moves the cursor past it.
    #[inline(always)]
    pub(super) fn find(
        &mut self,
        chain: Chain<'a>,
        at: &mut Cursor,
        added: u32,
    ) -> Option<Found<'a>> {
        let (hit, own) = self.search_both(at.slot, chain, at.from.rule(), added)?;
        if own == Hit::NONE {
            return Some(at.pass(chain, hit));
        }
        let (slot, patch) = self.patch(chain)?;
        let Anchor { before, restores } = patch.anchors()?.get(own.rule())?;
        if before > hit.rule() {
            return Some(at.pass(chain, hit));
        }
        at.skip_added(own.rule().wrapping_add(1));
        at.from = Hit::new(before, 0);
        Some(if restores {
            at.pass(chain, Hit::new(before, own.bits as u8))
        } else {
            Found { chain: patch, hit: own, by: Position { slot, rule: own.rule() } }
        })
    }

    /// The first match in the `chain` in `slot` from rule `from` on, and the first in its
    /// patch. A search needs every register, so this is a function of its own.
    #[inline(never)]
    fn search_both(
        &mut self,
        slot: u32,
        chain: Chain<'_>,
        from: u32,
        mut added: u32,
    ) -> Option<(Hit, Hit)> {
        self.slot = slot;
        let mut hit = self.search(chain, from)?;
        let Some((slot, patch)) = self.patch(chain) else { return Some((hit, Hit::NONE)) };
        while patch.removes(hit.rule()) {
            hit = self.search_after(chain, hit)?;
        }
        if from != 0 {
            added = patch.anchors()?.partition_point(added, |anchor| anchor.before < from)?;
        }
        self.slot = slot;
        self.need(patch.header().facts);
        Some((hit, self.search(patch, added)?))
    }

    #[cold]
    #[inline(never)]
    fn search_after(&mut self, chain: Chain<'_>, hit: Hit) -> Option<Hit> {
        self.search(chain, hit.rule().wrapping_add(1))
    }

    /// The patch of `chain` and its slot, if the chain has been changed.
    #[inline(always)]
    fn patch(&self, chain: Chain<'_>) -> Option<(u32, Chain<'a>)> {
        let slot = Some(chain.header().patch).filter(|&slot| slot != 0)?;
        Some((slot, Chain::new(self.segments.segment(slot)?)?))
    }
}
