// SPDX-License-Identifier: MIT OR GPL-2.0

//! A walk's place in a chain, and the places that it has to return to.

use super::super::candidate::{Candidate, Hit, Stencil};
use super::super::chain::Chain;
use super::super::host::Position;
use super::super::key::Key;
use super::super::wire::{Record, Span};

/// The most jumps that can wait for their return.
pub const MAX_JUMP_DEPTH: usize = 32;

/// Few rulesets nest their chains deeper than this.
const SHALLOW: usize = 4;

type Deep = [Cursor; MAX_JUMP_DEPTH - SHALLOW];

/// Where the search of a chain goes on.
///
/// It has two modes. In a short chain it runs down a list of candidates. In a large one the
/// tables are searched again for each match, and the cursor keeps the place in the chain's
/// patch instead. The two share the fields `next` and `end`, and the mode is the second if
/// `next` is greater than `end`. An enum would say so better, but makes every jump slower.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    /// The chain's slot.
    pub(super) slot: u32,
    /// The rules before this one have had their turn.
    pub(super) from: Hit,
    /// In a list, the offset of the next candidate. Otherwise, the number of the patch's
    /// next rule plus one, so that it is never 0.
    next: u32,
    /// In a list, the offset of its end. Otherwise 0.
    end: u32,
}

/// A rule that a packet matches.
#[derive(Clone, Copy)]
pub(super) struct Found<'a> {
    /// The segment that has the rule.
    pub(super) chain: Chain<'a>,
    pub(super) hit: Hit,
    pub(super) by: Position,
}

impl Cursor {
    /// At the start of `list`, which has every match of the chain in `slot`.
    #[inline(always)]
    pub(super) fn list(slot: u32, list: Span) -> Self {
        Self {
            slot,
            from: Hit::default(),
            next: list.offset,
            end: list.offset.wrapping_add(list.len),
        }
    }

    /// At the start of a chain whose tables have to be searched for each match.
    #[inline(always)]
    pub(super) fn tables(slot: u32) -> Self {
        Self { slot, from: Hit::default(), next: 1, end: 0 }
    }

    /// Has the tables searched for the remaining rules, if it was going down a list.
    #[inline(always)]
    pub(super) fn leave_list(&mut self) {
        if self.next_in_patch().is_none() {
            *self = Self { from: self.from, ..Self::tables(self.slot) };
        }
    }

    /// Moves past the next candidate of its list that admits `key`; `Some(None)` if none does.
    #[inline(always)]
    pub(super) fn next_candidate(
        &mut self,
        chain: Chain<'_>,
        key: &Key,
    ) -> Option<Option<(Hit, Stencil)>> {
        let Some(len @ 1..) = self.end.checked_sub(self.next) else { return Some(None) };
        let mut list = chain.list(Span { offset: self.next, len })?;
        while let Some(candidate @ Candidate { hit, value, .. }) = list.next() {
            let stencil = chain.stencil(candidate)?;
            if stencil.admits(value, key) && hit >= self.from {
                self.next = self.end.wrapping_sub(list.size().wrapping_mul(Candidate::SIZE as u32));
                return Some(Some((hit, stencil)));
            }
        }
        Some(None)
    }

    /// Unless it has a list, the first rule of the chain's patch to consider.
    #[inline(always)]
    pub(super) fn next_in_patch(&self) -> Option<u32> {
        (self.next > self.end).then(|| self.next.wrapping_sub(1))
    }

    /// Moves to this rule of the patch.
    #[inline(always)]
    pub(super) fn move_in_patch(&mut self, rule: u32) {
        self.next = rule.wrapping_add(1);
    }

    /// Moves past `hit`, which is in the cursor's own `chain`.
    #[inline(always)]
    pub(super) fn pass<'a>(&mut self, chain: Chain<'a>, hit: Hit) -> Found<'a> {
        self.from = Hit::new(hit.rule().wrapping_add(1), 0);
        Found { chain, hit, by: Position { slot: self.slot, rule: hit.rule() } }
    }
}

/// The cursors that wait for a return.
///
/// Safe Rust must initialise an array before its use, and most packets never jump. So the stack
/// has two parts, and each is initialised only when a packet first needs it.
#[derive(Default)]
pub(super) struct Stack {
    depth: usize,
    shallow: Option<[Cursor; SHALLOW]>,
    deep: Option<Deep>,
}

impl Stack {
    /// Fails if it is full.
    #[inline(always)]
    pub(super) fn push(&mut self, cursor: Cursor) -> Option<()> {
        *self.place(self.depth)? = cursor;
        self.depth = self.depth.wrapping_add(1);
        Some(())
    }

    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<Cursor> {
        self.depth = self.depth.checked_sub(1)?;
        self.place(self.depth).copied()
    }

    /// Calls [`Cursor::leave_list`] on all that wait.
    #[cold]
    #[inline(never)]
    pub(super) fn leave_lists(&mut self) {
        let (shallow, deep) = (self.shallow.iter_mut().flatten(), self.deep.iter_mut().flatten());
        shallow.chain(deep).take(self.depth).for_each(Cursor::leave_list);
    }

    #[inline(always)]
    fn place(&mut self, depth: usize) -> Option<&mut Cursor> {
        if depth < SHALLOW {
            self.shallow.get_or_insert_with(Default::default).get_mut(depth)
        } else {
            deep(&mut self.deep).get_mut(depth.wrapping_sub(SHALLOW))
        }
    }
}

#[cold]
#[inline(never)]
fn deep(deep: &mut Option<Deep>) -> &mut Deep {
    deep.get_or_insert_with(Default::default)
}
