// SPDX-License-Identifier: MIT OR GPL-2.0

//! Sets and verdict maps.
//!
//! A set is nested range maps, a level or more for each lane of its key. An anonymous
//! set lives in its chain's segment and a named one in a segment of its own. A
//! large named set is cut into *shards* by key, and its own segment only says
//! which shard to ask, so adding an element rebuilds one shard.

use super::chain::Chain;
use super::host::{Event, Host};
use super::key::{Key, Lane, Words};
use super::segment::{self, Segments};
use super::step::Lookup;
use super::table::{spend, Link, Node, RangeMap};
use super::verdict::Packed;
use super::walk::Walk;
use super::wire::{record, Array, Record, Span};

record! {
    /// The header of a set's or a shard's segment.
    pub struct Header {
        /// Of kind [`segment::SET`].
        pub segment: segment::Header,
        /// The first range map.
        pub root: Link,
        /// The range maps and the [entries](Entry).
        pub nodes: Span,
    }
}

impl Header {
    /// The header of `bytes`, if they hold a set.
    #[inline(always)]
    pub fn of(bytes: &[u8]) -> Option<Self> {
        Self::read(bytes, 0).filter(|header| header.segment.kind == segment::SET)
    }
}

record! {
    /// What a set says about the keys in it. Equal entries are shared.
    pub struct Entry {
        /// Tagged [`Link::ENTRY`].
        pub node: Node,
        /// If not 0, the slot of the shard to ask instead.
        pub shard: u16,
        /// In a verdict map, the verdict.
        pub verdict: Packed,
        /// When the keys leave the set, on the [ruleset's clock](super::host::Host::now).
        pub expires: u64,
    }
}

impl Entry {
    /// The expiry of an element with no timeout.
    pub const NEVER: u64 = u64::MAX;
}

/// A packet as a set sees it: word `i` is the packet's value in the `i`th lane.
///
/// One set can thus be matched against source and destination addresses alike.
struct SetKey<'a> {
    key: &'a Key,
    lanes: Array<'a, Lane>,
}

impl Words for SetKey<'_> {
    #[inline(always)]
    fn word(&self, index: u8) -> u64 {
        self.lanes.get(index.into()).map_or(0, |lane| self.key.get(lane).into())
    }

    /// A set's lanes are whole words.
    #[inline(always)]
    fn get(&self, lane: Lane) -> u32 {
        self.word(lane.word) as u32
    }
}

/// The key of a set that has one lane.
impl Words for u32 {
    #[inline(always)]
    fn word(&self, _index: u8) -> u64 {
        (*self).into()
    }

    #[inline(always)]
    fn get(&self, _lane: Lane) -> u32 {
        *self
    }
}

/// The first range map of a set or a shard, and the segment that it is in.
#[derive(Clone, Copy)]
pub(super) struct Root<'a>(&'a [u8], Link);

impl<'a> Root<'a> {
    /// That of the segment in `slot`.
    #[inline(always)]
    pub(super) fn named<S: Segments + ?Sized>(segments: &'a S, slot: u32) -> Option<Self> {
        let bytes = segments.segment(slot)?;
        Some(Self(bytes, Header::of(bytes)?.root))
    }

    /// The verdict of the entry for `key`; `Some(None)` if there is none, or it has expired.
    #[inline(always)]
    pub(super) fn find<S: Segments + ?Sized>(
        self,
        segments: &'a S,
        key: &impl Words,
        host: &mut impl Host,
        work: &mut u32,
    ) -> Option<Option<Packed>> {
        let mut entry = self.entry(key, host, work)?;
        if let Some(Entry { shard: shard @ 1.., .. }) = entry {
            entry = Self::named(segments, shard.into())?.entry(key, host, work)?;
        }
        let is_alive = |entry: &Entry| entry.expires == Entry::NEVER || entry.expires > host.now();
        Some(entry.filter(is_alive).map(|entry| entry.verdict))
    }

    #[inline(always)]
    fn entry(
        self,
        key: &impl Words,
        host: &mut impl Host,
        work: &mut u32,
    ) -> Option<Option<Entry>> {
        let Self(nodes, mut link) = self;
        while link.tag() == Link::RANGE_MAP {
            link = RangeMap::probe(nodes, link.offset(), key, host)?;
            spend(work, 1)?;
        }
        if link.tag() != Link::ENTRY {
            return Some(None);
        }
        Entry::read(nodes, link.offset()).map(Some)
    }
}

impl<S: Segments + ?Sized, H: Host> Walk<'_, S, H> {
    /// What a set says of the packet. See [`Root::find`].
    #[inline(always)]
    pub(super) fn lookup(&mut self, chain: Chain<'_>, lookup: Lookup) -> Option<Option<Packed>> {
        let root = match lookup.slot {
            0 => Root(chain.nodes(), lookup.root),
            slot => Root::named(self.segments, slot)?,
        };
        let verdict = match lookup.only_lane() {
            Some(lane) => {
                root.find(self.segments, &self.key.get(lane), self.host, &mut self.work)?
            }
            None => self.lookup_wide(root, chain.data(lookup.lanes)?)?,
        };
        self.host.event(Event::Set { slot: lookup.slot, found: verdict.is_some() });
        Some(verdict)
    }

    #[inline(never)]
    fn lookup_wide(&mut self, root: Root<'_>, lanes: &[u8]) -> Option<Option<Packed>> {
        let key = SetKey { key: self.key, lanes: Array::new(lanes) };
        root.find(self.segments, &key, self.host, &mut self.work)
    }
}
