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
    /// The search structure of one of the papers, at an offset among the nodes.
    Paper(usize),
}

impl Link {
    /// No candidate; in a set, no entry.
    pub const EMPTY: Self = Self { bits: 0 };
    /// The longest list that a link describes without a [`LongList`].
    pub const SHORT_LIST: u32 = 10;
    /// The tag of [`Target::Paper`], and the first byte of that node.
    pub const PAPER: u8 = 11;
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

    /// The low four bits.
    #[inline(always)]
    pub const fn tag(self) -> u8 {
        self.bits as u8 & 0xf
    }

    /// The rest.
    #[inline(always)]
    pub const fn index(self) -> u32 {
        self.bits >> 4
    }

    /// The index as the offset of a node.
    #[inline(always)]
    pub const fn offset(self) -> usize {
        (self.index() as usize).wrapping_mul(NODE_ALIGN)
    }

    /// Where the link leads.
    #[inline(always)]
    pub fn target(self) -> Target {
        match self.tag() {
            Self::TUPLE => Target::Tuple(self.offset()),
            Self::RANGE_MAP => Target::RangeMap(self.offset()),
            Self::LONG_LIST => Target::LongList(self.offset()),
            Self::ENTRY => Target::Entry(self.index()),
            Self::PAPER => Target::Paper(self.offset()),
            len => Target::List(self.index(), len.into()),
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

    /// The link for `key` in the table at offset `at`.
    #[inline(always)]
    pub fn probe(
        nodes: &[u8],
        at: usize,
        key: &impl Words,
        trace: &mut impl Trace,
    ) -> Option<Link> {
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

    /// The link for `key` in the map at offset `at`.
    #[inline(always)]
    pub fn probe(
        nodes: &[u8],
        at: usize,
        key: &impl Words,
        trace: &mut impl Trace,
    ) -> Option<Link> {
        let map = Self::read(nodes, at)?;
        let (buckets, ranges) = map.body(nodes, at)?;
        let value = key.get(map.lane);
        let window = ranges.slice(buckets.get(map.bucket(value))?, map.window)?;
        let (mut len, mut index) = (map.window, 0u32);
        while len > 1 {
            let half = len >> 1;
            let middle = index.wrapping_add(half);
            // Arithmetic rather than a branch, which would be mispredicted half the time.
            let below =
                u64::from(value).wrapping_sub(window.get(middle)?.start.into()) as i64 >> 63;
            index = middle.wrapping_sub(half & below as u32);
            len = len.wrapping_sub(half);
        }
        let link = window.get(index)?.link;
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
    pub const NONE: Self = Self { bits: u32::MAX << 8 };
    /// The most rules in a chain.
    pub const MAX_RULES: u32 = (1 << 24) - 1;

    /// The rule has tests beyond those of its candidate.
    pub const TESTS: u8 = 1;
    /// The rule only accepts, so its record need not be read.
    pub const ACCEPT: u8 = 2;
    /// The rule only drops.
    pub const DROP: u8 = 4;
    /// The rule as written. A hit without this flag is on its [guard](super::chain::Rule::guard),
    /// which therefore goes first.
    pub const PROPER: u8 = 128;

    /// The hit for `rule`, counted from 0.
    pub const fn new(rule: u32, flags: u8) -> Self {
        Self { bits: rule << 8 | flags as u32 }
    }

    /// The rule's number.
    #[inline(always)]
    pub const fn rule(self) -> u32 {
        self.bits >> 8
    }

    /// The flags that say that the search can leave out its last `partitions`,
    /// since none of them has an earlier rule that can match as well.
    pub fn sparing(partitions: usize) -> u8 {
        (partitions.min(15) as u8) << 3
    }

    /// How many partitions this hit [spares](Self::sparing) the search.
    #[inline(always)]
    pub const fn spared(self) -> u32 {
        self.bits >> 3 & 15
    }

    /// Whether `flag` is set.
    #[inline(always)]
    pub const fn has(self, flag: u8) -> bool {
        self.bits as u8 & flag != 0
    }
}

/// The commonest conditions of a rule, in half a cache line.
///
/// A rule with alternatives (two ports, say) has a candidate for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Candidate {
    /// The bits of word 0, the addresses, that matter.
    pub address_mask: u64,
    /// Their value.
    pub address: u64,
    /// The lowest value of each of [`Candidate::RANGED`], in its place. Only 48 bits count.
    pub low: u64,
    /// The highest value of each.
    pub high: u64,
    /// The rule.
    pub hit: Hit,
}

impl Candidate {
    /// The lanes that a candidate has a range for. They lie side by side in one word.
    pub const RANGED: [Lane; 5] = [key::DPORT, key::SPORT, key::PROTO, key::CT_STATE, key::PRESENT];

    /// The bit just above each of those lanes.
    const SEAMS: u64 = 1 << key::SPORT.shift
        | 1 << key::PROTO.shift
        | 1 << key::CT_STATE.shift
        | 1 << key::PRESENT.shift
        | 1 << (key::PRESENT.shift + key::PRESENT.bits);

    /// The two words of `key` that candidates test.
    #[inline(always)]
    pub fn words(key: &Key) -> [u64; 2] {
        [key.word(key::SADDR[0].word), key.word(key::PORTS.word)]
    }

    /// Whether a key with these [`words`](Self::words) meets the conditions.
    ///
    /// Two subtractions compare all five lanes: a lane that is out of its range
    /// borrows from its neighbour, and `a ^ b ^ (a - b)` shows the borrows.
    #[inline(always)]
    pub fn admits(&self, [addresses, lanes]: [u64; 2]) -> bool {
        let borrows = |a: u64, b: u64| a ^ b ^ a.wrapping_sub(b);
        let outside = (borrows(lanes, self.low) | borrows(self.high, lanes)) & Self::SEAMS;
        outside | (addresses & self.address_mask ^ self.address) == 0
    }
}

/// `low` and `high` take six bytes each. Each is read as eight, for what lies above is ignored.
impl Record for Candidate {
    const SIZE: usize = 32;

    #[inline(always)]
    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let (own, rest) = bytes.split_at_checked(Self::SIZE)?;
        *bytes = rest;
        Some(Self {
            address_mask: u64::read(own, 0)?,
            address: u64::read(own, 8)?,
            low: u64::read(own, 16)?,
            high: u64::read(own, 22)?,
            hit: Hit::read(own, 28)?,
        })
    }

    fn emit(&self, out: &mut impl FnMut(&[u8])) {
        self.address_mask.emit(out);
        self.address.emit(out);
        for [lanes @ .., _, _] in [self.low, self.high].map(u64::to_le_bytes) {
            out(&lanes);
        }
        self.hit.emit(out);
    }
}

/// Follows `key` from `link` through the tuple tables and range maps in `nodes`,
/// to a link of another kind. Each table takes one off `work`, which ends any loop.
#[inline(always)]
pub fn descend(
    nodes: &[u8],
    mut link: Link,
    key: &impl Words,
    trace: &mut impl Trace,
    work: &mut u32,
) -> Option<Link> {
    loop {
        link = match link.tag() {
            Link::TUPLE => Tuple::probe(nodes, link.offset(), key, trace)?,
            Link::RANGE_MAP => RangeMap::probe(nodes, link.offset(), key, trace)?,
            _ => return Some(link),
        };
        *work = work.checked_sub(1)?;
    }
}
