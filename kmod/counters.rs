// SPDX-License-Identifier: GPL-2.0

//! Packet and byte counters, and how they outlive a reload.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::alloc::AllocError;
use kernel::prelude::*;

use crate::datapath::host::Position;
use crate::quota::Charge;
use crate::refusal::Refusal;
use crate::sys::cpu::{self, Cpu};
use crate::sys::{self, mem, sched};

/// Packets and bytes. It has one writer at a time, so adding takes no locked instruction.
#[derive(Default)]
struct Tally {
    packets: AtomicU64,
    bytes: AtomicU64,
}

impl Tally {
    #[inline(always)]
    fn add(&self, packets: u64, bytes: u64) {
        self.packets.store(self.packets.load(Relaxed).wrapping_add(packets), Relaxed);
        self.bytes.store(self.bytes.load(Relaxed).wrapping_add(bytes), Relaxed);
    }
}

/// What a rule took over from earlier rulesets. Only a commit writes to it.
struct Inherited {
    tally: Tally,
    since: AtomicU64,
}

/// What a rule has matched on all CPUs.
#[derive(Clone, Copy)]
pub(crate) struct Total {
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    /// When the count began, in nanoseconds since the Unix epoch.
    pub(crate) since: u64,
}

/// A counter for each rule of a chain, and one for its policy.
pub(crate) struct Counters {
    /// By CPU, then by rule. No two CPUs share a cache line.
    tallies: KVVec<KVVec<Tally>>,
    inherited: KVVec<Inherited>,
}

impl Counters {
    /// The memory that `len` counters take.
    pub(crate) fn memory(len: usize) -> usize {
        len * (cpu::count() * size_of::<Tally>() + size_of::<Inherited>())
    }

    /// The same with what the allocator adds. For a short chain, that is most of it.
    pub(crate) fn footprint(len: usize) -> usize {
        let cpus = Self::cpus(len);
        let own = cpus * mem::footprint::<Tally>(len);
        own + mem::footprint::<KVVec<Tally>>(cpus) + mem::footprint::<Inherited>(len)
    }

    /// How many CPUs need an array of their own.
    fn cpus(len: usize) -> usize {
        if len == 0 {
            0
        } else {
            cpu::count()
        }
    }

    pub(crate) fn new(len: usize) -> Result<Self, AllocError> {
        let cpus = Self::cpus(len);
        let mut tallies = mem::reserve(cpus)?;
        for _ in 0..cpus {
            tallies.push(mem::filled(len, Tally::default)?, mem::gfp())?;
        }
        let now = sched::wall_ns();
        let fresh = || Inherited { tally: Tally::default(), since: now.into() };
        Ok(Self { tallies, inherited: mem::filled(len, fresh)? })
    }

    pub(crate) fn len(&self) -> usize {
        self.inherited.len()
    }

    /// Counts a packet of `bytes` for `rule`.
    #[inline(always)]
    pub(crate) fn count(&self, cpu: &Cpu, rule: u32, bytes: u32) {
        if let Some(tally) = self.tallies.get(cpu.id()).and_then(|own| own.get(rule as usize)) {
            tally.add(1, bytes.into());
        }
    }

    pub(crate) fn total(&self, rule: usize) -> Option<Total> {
        let inherited = self.inherited.get(rule)?;
        let mut total = Total { packets: 0, bytes: 0, since: inherited.since.load(Relaxed) };
        for tally in self.tallies(rule) {
            total.packets = total.packets.wrapping_add(tally.packets.load(Relaxed));
            total.bytes = total.bytes.wrapping_add(tally.bytes.load(Relaxed));
        }
        Some(total)
    }

    /// Forgets what `rule` has counted, while no packet reaches it, so that it can inherit.
    pub(crate) fn clear(&self, rule: u32) {
        if let Some(inherited) = self.inherited.get(rule as usize) {
            for tally in self.tallies(rule as usize) {
                tally.packets.store(0, Relaxed);
                tally.bytes.store(0, Relaxed);
            }
            inherited.since.store(u64::MAX, Relaxed);
        }
    }

    fn tallies(&self, rule: usize) -> impl Iterator<Item = &Tally> {
        let own = self.tallies.iter().filter_map(move |own| own.get(rule));
        Iterator::chain(own, self.inherited.get(rule).map(|inherited| &inherited.tally))
    }

    /// Adds what a predecessor of `rule` had counted.
    pub(crate) fn inherit(&self, rule: u32, total: Total) {
        if let Some(inherited) = self.inherited.get(rule as usize) {
            inherited.tally.add(total.packets, total.bytes);
            inherited.since.store(inherited.since.load(Relaxed).min(total.since), Relaxed);
        }
    }
}

/// The rules that a commit brings, by identity: a hash table with linear probing.
pub(crate) struct Heirs {
    /// A power of two of them, at most half in use.
    buckets: KVVec<(u64, Position)>,
    /// Random, since userspace chooses the identities.
    seed: u64,
    _charge: Charge,
}

impl Heirs {
    /// Where a free bucket points: no ruleset has this slot.
    const NOWHERE: Position = Position { slot: u32::MAX, rule: 0 };

    pub(crate) fn with_room(rules: usize) -> Result<Self, Refusal> {
        let len = (2 * rules).next_power_of_two();
        let _charge = Charge::new(mem::footprint::<(u64, Position)>(len))?;
        let buckets = mem::filled(len, || (0, Self::NOWHERE))?;
        Ok(Self { buckets, seed: sys::random(), _charge })
    }

    /// Of several rules with one identity, the first inherits.
    pub(crate) fn insert(&mut self, identity: u64, position: Position) {
        let index = self.bucket(identity);
        if self.buckets[index].1 == Self::NOWHERE {
            self.buckets[index] = (identity, position);
        }
    }

    pub(crate) fn find(&self, identity: u64) -> Option<Position> {
        Some(self.buckets[self.bucket(identity)].1).filter(|&found| found != Self::NOWHERE)
    }

    /// The bucket that holds `identity`, or the free one where it belongs.
    fn bucket(&self, identity: u64) -> usize {
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let mix = |word: u64| (word ^ word >> 32).wrapping_mul(ODD);
        let mask = self.buckets.len() - 1;
        let mut index = (mix(mix(identity ^ self.seed)) >> 32) as usize & mask;
        while self.buckets[index].1 != Self::NOWHERE && self.buckets[index].0 != identity {
            index = (index + 1) & mask;
        }
        index
    }
}
