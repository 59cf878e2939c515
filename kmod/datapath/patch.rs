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
        let mut hit = self.search_slot(at.slot, chain, at.from.rule())?;
        let slot = chain.header().patch;
        let Some(patch) = self.patch(slot) else { return Some(at.pass(chain, hit)) };
        while patch.removes(hit.rule()) {
            hit = self.search_slot(at.slot, chain, hit.rule().wrapping_add(1))?;
        }
        let anchors = patch.anchors()?;
        let earlier = |rule| anchors.get(rule).filter(|anchor| anchor.before <= hit.rule());
        if earlier(added).is_none() {
            return Some(at.pass(chain, hit));
        }
        let own = self.search_slot(slot, patch, added)?;
        let Some(Anchor { before, restores }) = earlier(own.rule()) else {
            // What comes after a rule with actions may match although it did not before.
            if !hit.has(Hit::ACCEPT | Hit::DROP) {
                at.skip_added(anchors.partition_point(added, |it| it.before <= hit.rule())?);
            }
            return Some(at.pass(chain, hit));
        };
        at.skip_added(own.rule().wrapping_add(1));
        at.from = Hit::new(before, 0);
        Some(if restores {
            at.pass(chain, Hit::new(before, own.bits as u8))
        } else {
            Found { chain: patch, hit: own, by: Position { slot, rule: own.rule() } }
        })
    }

    /// The patch in `slot`, if its chain has been changed.
    #[inline(always)]
    fn patch(&self, slot: u32) -> Option<Chain<'a>> {
        self.segments.segment(slot).filter(|_| slot != 0).and_then(Chain::new)
    }

    /// The search needs every register, so it gets a function of its own.
    #[inline(never)]
    fn search_slot(&mut self, slot: u32, chain: Chain<'_>, from: u32) -> Option<Hit> {
        self.slot = slot;
        self.search(chain, from)
    }
}
