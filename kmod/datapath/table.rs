// SPDX-License-Identifier: MIT OR GPL-2.0

//! The three primitives: tuple table, range map and candidate list.
//!
//! Tables narrow and rules decide. A [`Tuple`] table or a [`RangeMap`] maps a
//! key to a [`Link`], which leads to a further table or to a list of
//! [`Candidate`]s in rule order. Whatever rule the key matches is on that list.
//! The reverse need not hold, so a tuple table stores no keys and resolves no
//! collisions: a probe is one load, for any packet.

use super::host::{Event, Trace};
use super::key::{self, Key, Lane, Words};
use super::wire::{record, Array, Record};

/// The most tables on the way from a root to a leaf.
pub const MAX_HEIGHT: u8 = 32;

/// Nodes start at multiples of this in their section.
pub const NODE_ALIGN: usize = 8;

record! {
    /// What a table holds: a tag in the low four bits and an index above them.
    #[derive(PartialOrd, Ord)]
    pub struct Link {
        /// The encoding. Zero is the empty list.
        pub bits: u32,
    }
}

/// A decoded [`Link`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// So many candidates from an index on.
    List(u32, u32),
    /// A [`LongList`] at an offset among the nodes.
    LongList(usize),
    /// A [`RangeMap`] at an offset among the nodes.
    RangeMap(usize),
    /// A [`Tuple`] table at an offset among the nodes.
    Tuple(usize),
    /// The index of a set's [entry](super::set::Entry).
    Entry(u32),
}

impl Link {
    /// No candidate; in a set, no entry.
    pub const EMPTY: Self = Self { bits: 0 };
    /// The longest list that a link describes without a [`LongList`].
    pub const SHORT_LIST: u32 = 11;
    /// The tag of [`Target::Entry`].
    pub const ENTRY: u8 = 12;
    /// The tag of [`Target::LongList`], and the first byte of that node.
    pub const LONG_LIST: u8 = 13;
    /// The tag of [`Target::RangeMap`], and the first byte of that node.
    pub const RANGE_MAP: u8 = 14;
    /// The tag of [`Target::Tuple`], and the first byte of that node.
    pub const TUPLE: u8 = 15;

    /// A link with `tag`, which for a short list is its length. A node's index
    /// is its offset over [`NODE_ALIGN`].
    pub const fn new(tag: u8, index: u32) -> Self {
        Self { bits: index << 4 | tag as u32 }
    }

    /// Where the link leads.
    #[inline(always)]
    pub fn target(self) -> Target {
        let index = self.bits >> 4;
        let offset = (index as usize).wrapping_mul(NODE_ALIGN);
        match self.bits as u8 & 0xf {
            Self::TUPLE => Target::Tuple(offset),
            Self::RANGE_MAP => Target::RangeMap(offset),
            Self::LONG_LIST => Target::LongList(offset),
            Self::ENTRY => Target::Entry(index),
            len => Target::List(index, len.into()),
        }
    }
}

record! {
    /// The start of every node. A node links only to nodes lower than itself.
    pub struct Node {
        /// The tag of the links that lead here.
        pub tag: u8,
        /// The most tables on a way from here to a leaf, this one included.
        pub height: u8,
    }
}

record! {
    /// A hash table on one tuple: the key under a pair of masks.
    ///
    /// `1 << (64 - shift)` links follow.
    pub struct Tuple {
        /// Tagged [`Link::TUPLE`].
        pub node: Node,
        /// The first word that is hashed.
        pub word_a: u8,
        /// The second word that is hashed.
        pub word_b: u8,
        /// How far the hash is shifted to give a slot.
        pub shift: u32,
        /// The tuple's bits in the first word.
        pub mask_a: u64,
        /// The tuple's bits in the second word.
        pub mask_b: u64,
        /// The multiplier, which the compiler picks to spread this table's keys.
        pub seed: u64,
    }
}

impl Tuple {
    /// Folds two masked words into one.
    #[inline(always)]
    pub const fn fold(a: u64, b: u64) -> u64 {
        a ^ (b ^ b >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// The slot of a folded key.
    #[inline(always)]
    pub const fn slot(&self, folded: u64) -> u32 {
        folded.wrapping_mul(self.seed).wrapping_shr(self.shift) as u32
    }

    #[inline(always)]
    fn probe(nodes: &[u8], at: usize, key: &impl Words, trace: &mut impl Trace) -> Option<Link> {
        let table = Self::read(nodes, at)?;
        let a = key.word(table.word_a) & table.mask_a;
        let b = key.word(table.word_b) & table.mask_b;
        let slot = table.slot(Self::fold(a, b)) as usize;
        let link = Link::read(nodes, at.wrapping_add(Self::SIZE).wrapping_add(slot << 2))?;
        trace.event(Event::Tuple(table, link));
        Some(link)
    }
}

record! {
    /// A map from the ranges of one lane to links.
    ///
    /// `buckets` indices follow, then `ranges` [`Range`]s in ascending order,
    /// the first of which starts at 0. The value's bucket gives the index of a
    /// window of ranges, and a binary search of fixed length does the rest.
    pub struct RangeMap {
        /// Tagged [`Link::RANGE_MAP`].
        pub node: Node,
        /// The lane.
        pub lane: Lane,
        /// A bucket covers `1 << shift` values.
        pub shift: u8,
        /// Zero.
        pub reserved: u16,
        /// Where the first bucket starts. It also takes the values below.
        pub base: u32,
        /// How many buckets. The last also takes the values above.
        pub buckets: u32,
        /// How many ranges.
        pub ranges: u32,
        /// How many ranges a window has.
        pub window: u32,
    }
}

record! {
    /// One range of a [`RangeMap`]. It ends where the next one starts.
    pub struct Range {
        /// Its lowest value.
        pub start: u32,
        /// What it maps to.
        pub link: Link,
    }
}

impl RangeMap {
    /// The bucket of `value`.
    #[inline(always)]
    pub fn bucket(&self, value: u32) -> u32 {
        let bucket = value.saturating_sub(self.base).wrapping_shr(self.shift.into());
        bucket.min(self.buckets.wrapping_sub(1))
    }

    /// The buckets and the ranges of this map, which is at offset `at`.
    #[inline(always)]
    pub fn body<'a>(
        &self,
        nodes: &'a [u8],
        at: usize,
    ) -> Option<(Array<'a, u32>, Array<'a, Range>)> {
        let body = nodes.get(at.wrapping_add(Self::SIZE)..)?;
        let (buckets, ranges) = body.split_at_checked((self.buckets as usize) << 2)?;
        Some((Array::new(buckets), Array::new(ranges)))
    }

    #[inline(always)]
    fn probe(nodes: &[u8], at: usize, key: &impl Words, trace: &mut impl Trace) -> Option<Link> {
        let map = Self::read(nodes, at)?;
        let (buckets, ranges) = map.body(nodes, at)?;
        let value = key.get(map.lane);
        let mut index = buckets.get(map.bucket(value))?;
        let mut window = map.window;
        while window > 1 {
            let half = window >> 1;
            // Arithmetic rather than a branch, which would be mispredicted half the time.
            let start = ranges.get(index.wrapping_add(half))?.start;
            let below = (u64::from(value).wrapping_sub(start.into()) >> 32) as u32;
            index = index.wrapping_add(half & !below);
            window = window.wrapping_sub(half);
        }
        let link = ranges.get(index)?.link;
        trace.event(Event::RangeMap(map, link));
        Some(link)
    }
}

record! {
    /// A candidate list too long for a link to describe.
    pub struct LongList {
        /// Tagged [`Link::LONG_LIST`].
        pub node: Node,
        /// Zero.
        pub reserved: u16,
        /// The index of the first candidate.
        pub first: u32,
        /// How many candidates.
        pub len: u32,
    }
}

record! {
    /// A rule's number and what is left to do for it. Earlier rules compare lower.
    #[derive(PartialOrd, Ord)]
    pub struct Hit {
        /// The number, above eight bits of flags.
        pub bits: u32,
    }
}

impl Hit {
    /// After every rule.
    pub const NONE: Self = Self { bits: u32::MAX };
    /// The most rules in a chain.
    pub const MAX_RULES: u32 = (1 << 24) - 1;

    /// The rule has tests beyond those of its candidate.
    pub const TESTS: u8 = 1;
    /// The rule only accepts, so its record need not be read.
    pub const ACCEPT: u8 = 2;
    /// The rule only drops.
    pub const DROP: u8 = 4;

    /// The hit for `rule`, counted from 0.
    pub const fn new(rule: u32, flags: u8) -> Self {
        Self { bits: rule << 8 | flags as u32 }
    }

    /// The rule's number.
    #[inline(always)]
    pub const fn rule(self) -> u32 {
        self.bits >> 8
    }

    /// Whether `flag` is set.
    #[inline(always)]
    pub const fn has(self, flag: u8) -> bool {
        self.bits as u8 & flag != 0
    }
}

record! {
    /// The commonest conditions of a rule, in half a cache line.
    ///
    /// A rule with alternatives (two ports, say) has a candidate for each.
    pub struct Candidate {
        /// The bits of word 0, the addresses, that matter.
        pub address_mask: u64,
        /// Their value.
        pub address: u64,
        /// The lowest source port.
        pub sport: u16,
        /// The highest source port less the lowest.
        pub sport_span: u16,
        /// The lowest destination port.
        pub dport: u16,
        /// The highest destination port less the lowest.
        pub dport_span: u16,
        /// The bits of [`key::META`] that matter.
        pub meta_mask: u16,
        /// Their value.
        pub meta: u16,
        /// The rule.
        pub hit: Hit,
    }
}

impl Candidate {
    /// Whether `key` meets these conditions.
    #[inline(always)]
    pub fn admits(&self, key: &Key) -> bool {
        let within = |lane, low: u16, span| (key.get(lane) as u16).wrapping_sub(low) <= span;
        (key.word(0) & self.address_mask == self.address)
            & (key.get(key::META) as u16 & self.meta_mask == self.meta)
            & within(key::SPORT, self.sport, self.sport_span)
            & within(key::DPORT, self.dport, self.dport_span)
    }
}

/// Follows `key` from `link` through the tables in `nodes`, to a list or an entry.
#[inline(always)]
pub fn descend(
    nodes: &[u8],
    mut link: Link,
    key: &impl Words,
    trace: &mut impl Trace,
) -> Option<Target> {
    for _ in 0..=MAX_HEIGHT {
        link = match link.target() {
            Target::Tuple(at) => Tuple::probe(nodes, at, key, trace)?,
            Target::RangeMap(at) => RangeMap::probe(nodes, at, key, trace)?,
            Target::LongList(at) => {
                return LongList::read(nodes, at).map(|list| Target::List(list.first, list.len));
            }
            leaf => return Some(leaf),
        };
    }
    None
}
