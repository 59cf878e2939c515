// SPDX-License-Identifier: MIT OR GPL-2.0

//! Runs the [splay search](super::super::paper::splay).
//!
//! The trees live in [scratch words](Host::scratch) and are only advice. A link
//! that does not lie between the last hit and the last miss is read as the length
//! midway between them. Zeros are therefore a balanced tree, and nothing that an
//! interrupted search leaves behind can change an answer.

use super::super::candidate::Hit;
use super::super::chain::{Chain, Partition};
use super::super::host::Host;
use super::super::paper::hash::{Lengths, Table, FIELDS};
use super::super::paper::splay::{list, Field, Group, Plan, MAX_LENGTHS};
use super::super::segment::Segments;
use super::super::wire::{Array, Record};
use super::state::Walk;

/// The first number in `list` that is at least `least`.
fn seek(list: &Array<'_, u32>, least: u32) -> u32 {
    let (mut low, mut high) = (0, list.size());
    while low < high {
        let middle = low.midpoint(high);
        if list.get(middle) < Some(least) {
            low = middle.wrapping_add(1);
        } else {
            high = middle;
        }
    }
    list.get(low).unwrap_or(u32::MAX)
}

/// A child of a node, as its place in the node's word.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Shorter = 0,
    Longer = 8,
}

/// The nodes that a search has left on one side of its way.
struct Side {
    /// The way that the search took from them, and the other.
    onward: Way,
    back: Way,
    /// The nearest, which is not linked to the others yet.
    nearest: Option<u8>,
    /// The one before it, or node 0, which holds the top of this side.
    tail: u8,
}

/// One search of one field.
struct Tree<'t, 'w, S: ?Sized, H> {
    walk: &'t mut Walk<'w, S, H>,
    table: &'t Table<'t>,
    field: usize,
    lengths: &'t [u8],
    scratch: u32,
    /// Whether any length has been probed, and what the shortest gave if it went out of turn.
    probed: bool,
    minimum: Option<Option<u32>>,
}

impl<S: Segments + ?Sized, H: Host> Tree<'_, '_, S, H> {
    fn word(&mut self, node: u8) -> Option<&mut u32> {
        self.walk
            .host
            .scratch(self.walk.slot)?
            .get_mut(self.scratch.wrapping_add(node.into()) as usize)
    }

    fn child(&mut self, node: u8, way: Way) -> u8 {
        self.word(node).map_or(0, |word| word.wrapping_shr(way as u32) as u8)
    }

    fn link(&mut self, node: u8, way: Way, child: u8) {
        if let Some(word) = self.word(node) {
            let place = |byte: u8| u32::from(byte).wrapping_shl(way as u32);
            *word = *word & !place(u8::MAX) | place(child);
        }
    }

    fn probe(&mut self, node: u8) -> Option<u32> {
        let len = *self.lengths.get(usize::from(node).wrapping_sub(1))?;
        self.walk.probe(self.table, Lengths::only(self.field, len)).map(|entry| entry.answer)
    }

    /// What `node` has for the key. The minimum node is kept just below the root:
    /// a key that misses both has no prefix at all, and is rejected with no more probes.
    fn visit(&mut self, node: u8) -> Option<u32> {
        match self.minimum {
            Some(None) => return None,
            Some(answer) if node == 1 => return answer,
            _ => {}
        }
        let answer = self.probe(node);
        if !core::mem::replace(&mut self.probed, true) && answer.is_none() && node != 1 {
            self.minimum = Some(self.probe(1));
        }
        answer
    }

    /// Finds the answer of the longest prefix, splaying top-down on the way. The
    /// best length ends up at the root, with its successor as its longer child.
    fn search(&mut self) -> Option<u32> {
        let mut hits = Side { onward: Way::Longer, back: Way::Shorter, nearest: None, tail: 0 };
        let mut misses = Side { onward: Way::Shorter, back: Way::Longer, nearest: None, tail: 0 };
        let end = (self.lengths.len().min(MAX_LENGTHS as usize) as u8).wrapping_add(1);
        let (mut next, mut zig, mut best) = (self.child(0, Way::Longer), None, None);
        // Each turn narrows the gap.
        loop {
            let gap = hits.nearest.unwrap_or(0).wrapping_add(1)..misses.nearest.unwrap_or(end);
            if gap.is_empty() {
                break;
            }
            let node = if gap.contains(&next) { next } else { gap.start.midpoint(gap.end) };
            let answer = self.visit(node);
            best = answer.or(best);
            let side = if answer.is_some() { &mut hits } else { &mut misses };
            next = self.child(node, side.onward);
            let straight = zig == Some(side.onward);
            zig = (!straight).then_some(side.onward);
            self.pass(side, node, straight);
        }
        let [shorter, longer] = [&hits, &misses].map(|side| self.lift(side));
        if let (Some(best), Some(successor)) = (shorter, longer) {
            self.link(best, Way::Longer, successor);
        }
        self.link(0, Way::Longer, shorter.or(longer)?);
        best
    }

    /// Leaves `node` on `side`. After two steps `straight` on, it rotates above its parent.
    fn pass(&mut self, side: &mut Side, node: u8, straight: bool) {
        let Some(parent) = side.nearest.replace(node) else { return };
        if straight {
            let between = self.child(node, side.back);
            self.link(parent, side.onward, between);
            self.link(node, side.back, parent);
        } else {
            self.link(side.tail, side.onward, parent);
            side.tail = parent;
        }
    }

    /// Makes the nearest node of `side` its top.
    fn lift(&mut self, side: &Side) -> Option<u8> {
        let nearest = side.nearest?;
        let between = self.child(nearest, side.back);
        self.link(side.tail, side.onward, between);
        let top = self.child(0, side.onward);
        self.link(nearest, side.back, top);
        Some(nearest)
    }
}

/// What each field's search gave, once some group has needed it.
type Lists<'a> = [Option<Array<'a, u32>>; FIELDS.len()];

impl<S: Segments + ?Sized, H: Host> Walk<'_, S, H> {
    #[inline(never)]
    pub(super) fn splay(
        &mut self,
        chain: Chain<'_>,
        table: &Table<'_>,
        bytes: &[u8],
        from: Hit,
        mut best: Hit,
    ) -> Option<Hit> {
        let plan = Plan::read(bytes, 0)?;
        let headers = plan.headers.array::<Partition>(bytes)?;
        let mut lists = Lists::default();
        for group in plan.groups.array::<Group>(bytes)? {
            if group.first >= best {
                break;
            }
            let mut next = group.start;
            while let Some(found) = self.common(table, bytes, &mut lists, &group, next)? {
                let header = headers.get(found)?;
                if header.first >= best {
                    break;
                }
                best = self.scan(chain, header.root, from, best)?;
                next = found.wrapping_add(1);
            }
        }
        Some(best)
    }

    /// The first header rule of `group`, from `next` on, that all its fields accept.
    fn common<'a>(
        &mut self,
        table: &Table<'_>,
        bytes: &'a [u8],
        lists: &mut Lists<'a>,
        group: &Group,
        mut next: u32,
    ) -> Option<Option<u32>> {
        loop {
            self.spend(1)?;
            let proposed = next;
            for (field, known) in lists.iter_mut().enumerate() {
                if next < group.end && group.fields.wrapping_shr(field as u32) & 1 != 0 {
                    if known.is_none() {
                        *known = Some(self.field(table, bytes, field)?);
                    }
                    next = seek(known.as_ref()?, next);
                }
            }
            if next >= group.end || next == proposed {
                return Some((next < group.end).then_some(next));
            }
        }
    }

    /// The header rules that constrain `field` and accept the key's value of it.
    fn field<'a>(
        &mut self,
        table: &Table<'_>,
        bytes: &'a [u8],
        field: usize,
    ) -> Option<Array<'a, u32>> {
        let plan = Plan::read(bytes, 0)?;
        let Field { lengths, scratch } = plan.fields.array(bytes)?.get(field as u32)?;
        self.spend(lengths.len)?;
        let lengths = lengths.of(bytes)?;
        let mut tree =
            Tree { walk: self, table, field, lengths, scratch, probed: false, minimum: None };
        match tree.search() {
            Some(index) => list(&plan.lists.array(bytes)?, index),
            None => Some(Array::new(&[])),
        }
    }
}
