// SPDX-License-Identifier: MIT OR GPL-2.0

//! Searches a large chain together with its [patch](super::super::patch), and takes the earlier match.

use super::super::candidate::Hit;
use super::super::chain::Chain;
use super::super::host::{Host, Position};
use super::super::patch::Anchor;
use super::super::segment::Segments;
use super::cursor::{Cursor, Found};
use super::state::Walk;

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
        at.move_in_patch(own.rule().wrapping_add(1));
        at.from = Hit::new(before, 0);
        Some(if restores {
            at.pass(chain, Hit::new(before, own.bits as u8))
        } else {
            Found { chain: patch, hit: own, by: Position { slot, rule: own.rule() } }
        })
    }

    /// The first match in the `chain` in `slot` from rule `from` on, and the first in its
    /// patch from rule `added` on.
    ///
    /// It is not inlined: a search needs every register, and would push the state of the
    /// main loop out to the stack even for chains that never come here.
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
