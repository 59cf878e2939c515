// SPDX-License-Identifier: MIT OR GPL-2.0

//! Sets and verdict maps.
//!
//! A set is nested range maps, one level for each lane of its key. An anonymous
//! set lives in its chain's segment and a named one in a segment of its own. A
//! large named set is cut into *shards* by key, and its own segment only says
//! which shard to ask, so adding an element rebuilds one shard.

use super::host::Trace;
use super::key::{Key, Lane, Words};
use super::segment::{self, Segments};
use super::table::{descend, Link, Target};
use super::verdict::Verdict;
use super::wire::{record, Array, Record, Span};

record! {
    /// The header of a set's or a shard's segment.
    pub struct Header {
        /// Of kind [`segment::SET`].
        pub segment: segment::Header,
        /// The first range map.
        pub root: Link,
        /// The range maps.
        pub nodes: Span,
        /// The [entries](Entry).
        pub entries: Span,
    }
}

record! {
    /// What a set says about the keys in it. Equal entries are shared.
    pub struct Entry {
        /// When the keys leave the set, on the [ruleset's clock](super::host::Host::now).
        pub expires: u64,
        /// In a verdict map, the verdict.
        pub verdict: Verdict,
        /// If not 0, the slot of the shard to ask instead.
        pub shard: u32,
    }
}

impl Entry {
    /// The expiry of an element with no timeout.
    pub const NEVER: u64 = u64::MAX;
}

/// A packet as a set sees it: word `i` is the packet's value in the `i`th lane.
///
/// One set can thus be matched against source and destination addresses alike.
pub struct SetKey<'a> {
    /// The packet.
    pub key: &'a Key,
    /// The lanes that the rule matches against the set.
    pub lanes: Array<'a, Lane>,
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

/// One segment's share of a set.
pub struct Set<'a> {
    /// The first range map.
    pub root: Link,
    /// The range maps.
    pub nodes: &'a [u8],
    /// The entries.
    pub entries: Array<'a, Entry>,
}

impl<'a> Set<'a> {
    /// Views `bytes` as a set, if they hold one.
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let header = Header::read(bytes, 0).filter(|h| h.segment.kind == segment::SET)?;
        Some(Self {
            root: header.root,
            nodes: header.nodes.of(bytes)?,
            entries: header.entries.array(bytes)?,
        })
    }

    /// The entry for `key`, expired or not; `Some(None)` if there is none.
    #[inline(always)]
    pub fn lookup<S: Segments + ?Sized>(
        mut self,
        segments: &'a S,
        key: &SetKey<'_>,
        trace: &mut impl Trace,
        work: &mut u32,
    ) -> Option<Option<Entry>> {
        // A set, then one of its shards.
        for _ in 0..2 {
            let Target::Entry(index) = descend(self.nodes, self.root, key, trace, work)?.target()
            else {
                return Some(None);
            };
            match self.entries.get(index)? {
                entry @ Entry { shard: 0, .. } => return Some(Some(entry)),
                Entry { shard, .. } => self = Self::new(segments.segment(shard)?)?,
            }
        }
        None
    }
}
