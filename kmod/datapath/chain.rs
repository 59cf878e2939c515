// SPDX-License-Identifier: MIT OR GPL-2.0

//! The layout of a chain's segment.

use super::patch::Anchor;
use super::segment;
use super::set::Entry;
use super::step::Step;
use super::table::{Candidate, Hit, Link};
use super::verdict::Verdict;
use super::wire::{record, Array, Record, Span};

/// The most partitions that a class of packets is searched in.
pub const MAX_PARTITIONS: u32 = 64;

/// A netfilter hook, numbered as the kernel numbers them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Hook {
    /// Every packet that arrives.
    #[default]
    Prerouting,
    /// Packets for this host.
    Input,
    /// Packets for another host.
    Forward,
    /// Packets from this host.
    Output,
    /// Every packet that leaves.
    Postrouting,
}

impl Hook {
    /// Every hook, in the order of their numbers.
    pub const ALL: [Self; 5] =
        [Self::Prerouting, Self::Input, Self::Forward, Self::Output, Self::Postrouting];
}

record! {
    /// Where a base chain is attached.
    pub struct Base {
        /// Base chains on one hook run from the lowest priority up, then by slot.
        pub priority: i32,
        /// The [families](super::packet::Family::bit) it sees. None: not a base chain.
        pub families: u8,
        /// A [`Hook`].
        pub hook: u8,
        /// Whether the policy is to drop.
        pub drops: bool,
        /// See [`parse`](super::packet::parse).
        pub skip_auth: bool,
    }
}

record! {
    /// The header of a chain's segment. Spans count from the segment's start.
    pub struct Header {
        /// Of kind [`segment::CHAIN`].
        pub segment: segment::Header,
        /// Where the chain is attached.
        pub base: Base,
        /// The [facts](super::key::Fact) that its tables and candidates read.
        pub facts: u16,
        /// The facts that anything in it reads.
        pub all_facts: u16,
        /// Whether its tables use [scratch words](super::host::Host::scratch).
        pub scratch: bool,
        /// For each [class](super::key::CLASS) of packets, a span of [`Partition`]s.
        pub classes: Span,
        /// Tuple tables, range maps and long lists.
        pub nodes: Span,
        /// The [`Candidate`]s of all lists.
        pub candidates: Span,
        /// The [`Rule`]s.
        pub rules: Span,
        /// The [`Step`]s of all rules.
        pub steps: Span,
        /// The [entries](Entry) of its anonymous sets.
        pub entries: Span,
        /// Bytes that steps refer to: lanes, patterns, names.
        pub data: Span,
        /// A `u64` for each rule, by which a reload finds the rule's counters.
        pub identities: Span,
        /// If not 0, a slot that holds its [patch](super::patch) once it is changed.
        pub patch: u32,
        /// In a patch, an [`Anchor`] for each rule.
        pub anchors: Span,
        /// In a patch, a bit for each deleted rule of the base, up to the last of them.
        pub removed: Span,
    }
}

record! {
    /// Some of a chain's rules with their tables.
    pub struct Partition {
        /// No rule in the partition comes before this one.
        pub first: Hit,
        /// Its first table.
        pub root: Link,
    }
}

record! {
    /// What a rule's candidates leave open.
    pub struct Rule {
        /// The index of its first step.
        pub first_step: u32,
        /// How many steps, from the first, are tests with no side effect.
        pub tests: u8,
        /// How many steps follow those. They run only once no earlier rule can match.
        pub actions: u8,
        /// How many tests follow those. A [runt](super::key::RUNT) that passes them
        /// is dropped uncounted, as iptables drops it on reaching a match on its header.
        pub guard: u8,
        /// The [facts](super::key::Fact) that its steps read.
        pub facts: u16,
        /// Its verdict.
        pub verdict: Verdict,
    }
}

impl Rule {
    /// The index of the first of its guard's tests.
    pub fn first_guard(&self) -> u32 {
        self.first_step.wrapping_add(self.tests.into()).wrapping_add(self.actions.into())
    }
}

/// A chain's segment.
#[derive(Clone, Copy)]
pub struct Chain<'a> {
    bytes: &'a [u8],
}

impl<'a> Chain<'a> {
    /// Views `bytes` as a chain, if they hold one.
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        (Header::read(bytes, 0)?.segment.kind == segment::CHAIN).then_some(Self { bytes })
    }

    /// The header.
    #[inline(always)]
    pub fn header(&self) -> Header {
        Header::read(self.bytes, 0).unwrap_or_default()
    }

    /// The partitions for packets of `class`.
    #[inline(always)]
    pub fn partitions(&self, class: u32) -> Option<Array<'a, Partition>> {
        let classes = Array::<Span>::new(self.header().classes.onwards(self.bytes)?);
        classes.get(class)?.array(self.bytes)
    }

    /// The nodes and the candidates, as a search sees them.
    #[inline(always)]
    pub fn tables(&self) -> Option<(&'a [u8], Array<'a, Candidate>)> {
        let Header { nodes, candidates, .. } = self.header();
        Some((nodes.onwards(self.bytes)?, Array::new(candidates.onwards(self.bytes)?)))
    }

    /// The section of tables.
    #[inline(always)]
    pub fn nodes(&self) -> Option<&'a [u8]> {
        self.header().nodes.of(self.bytes)
    }

    /// The candidates of all lists.
    #[inline(always)]
    pub fn candidates(&self) -> Option<Array<'a, Candidate>> {
        self.header().candidates.array(self.bytes)
    }

    /// The rules. The policy counts its packets as one more rule after them.
    #[inline(always)]
    pub fn rules(&self) -> Option<Array<'a, Rule>> {
        self.header().rules.array(self.bytes)
    }

    /// The steps of all rules.
    #[inline(always)]
    pub fn steps(&self) -> Option<Array<'a, Step>> {
        self.header().steps.array(self.bytes)
    }

    /// The entries of anonymous sets.
    #[inline(always)]
    pub fn entries(&self) -> Option<Array<'a, Entry>> {
        self.header().entries.array(self.bytes)
    }

    /// The bytes that a step refers to with `span`.
    #[inline(always)]
    pub fn data(&self, span: Span) -> Option<&'a [u8]> {
        span.of(self.header().data.of(self.bytes)?)
    }

    /// In a patch, the anchor of each rule.
    #[inline(always)]
    pub fn anchors(&self) -> Option<Array<'a, Anchor>> {
        self.header().anchors.array(self.bytes)
    }

    /// In a patch, whether this rule of the base is deleted.
    #[inline(always)]
    pub fn removes(&self, rule: u32) -> bool {
        let byte = self.header().removed.of(self.bytes).and_then(|it| it.get(rule as usize >> 3));
        byte.is_some_and(|byte| byte.wrapping_shr(rule & 7) & 1 != 0)
    }

    /// The identity of each rule, then that of the policy.
    pub fn identities(&self) -> Option<Array<'a, u64>> {
        self.header().identities.array(self.bytes)
    }
}
