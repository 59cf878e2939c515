// SPDX-License-Identifier: GPL-2.0

//! Packet and byte counters, and how they outlive a reload.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::alloc::AllocError;
use kernel::prelude::*;

use crate::sys::cpu::{self, Cpu};
use crate::sys::{mem, sched};

/// Packets and bytes. It has one writer at a time, so adding takes no locked instruction.
#[derive(Default)]
struct Counter {
    packets: AtomicU64,
    bytes: AtomicU64,
}

impl Counter {
    #[inline(always)]
    fn add(&self, packets: u64, bytes: u64) {
        self.packets.store(self.packets.load(Relaxed).wrapping_add(packets), Relaxed);
        self.bytes.store(self.bytes.load(Relaxed).wrapping_add(bytes), Relaxed);
    }
}

/// What a rule took over from earlier rulesets. Only a commit writes to it.
struct Inherited {
    counter: Counter,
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
    by_cpu: KVVec<KVVec<Counter>>,
    inherited: KVVec<Inherited>,
}

impl Counters {
    /// The memory that `len` counters take.
    pub(crate) fn memory(len: usize) -> usize {
        len * (cpu::count() * size_of::<Counter>() + size_of::<Inherited>())
    }

    /// The same with what the allocator adds. For a short chain, that is most of it.
    pub(crate) fn footprint(len: usize) -> usize {
        let cpus = Self::cpus(len);
        let own = cpus * mem::footprint::<Counter>(len);
        own + mem::footprint::<KVVec<Counter>>(cpus) + mem::footprint::<Inherited>(len)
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
        let mut by_cpu = mem::reserve(cpus)?;
        for _ in 0..cpus {
            by_cpu.push(mem::filled(len, Counter::default)?, mem::gfp())?;
        }
        let now = sched::wall_ns();
        let fresh = || Inherited { counter: Counter::default(), since: now.into() };
        Ok(Self { by_cpu, inherited: mem::filled(len, fresh)? })
    }

    pub(crate) fn len(&self) -> usize {
        self.inherited.len()
    }

    /// Counts a packet of `bytes` for `rule`.
    #[inline(always)]
    pub(crate) fn count(&self, cpu: &Cpu, rule: u32, bytes: u32) {
        if let Some(counter) = self.by_cpu.get(cpu.id()).and_then(|own| own.get(rule as usize)) {
            counter.add(1, bytes.into());
        }
    }

    pub(crate) fn total(&self, rule: usize) -> Option<Total> {
        let inherited = self.inherited.get(rule)?;
        let mut total = Total { packets: 0, bytes: 0, since: inherited.since.load(Relaxed) };
        for counter in self.parts(rule) {
            total.packets = total.packets.wrapping_add(counter.packets.load(Relaxed));
            total.bytes = total.bytes.wrapping_add(counter.bytes.load(Relaxed));
        }
        Some(total)
    }

    /// Forgets what `rule` has counted, while no packet reaches it, so that it can inherit.
    pub(crate) fn clear(&self, rule: u32) {
        if let Some(inherited) = self.inherited.get(rule as usize) {
            for counter in self.parts(rule as usize) {
                counter.packets.store(0, Relaxed);
                counter.bytes.store(0, Relaxed);
            }
            inherited.since.store(u64::MAX, Relaxed);
        }
    }

    /// The counters whose sum is the count of `rule`.
    fn parts(&self, rule: usize) -> impl Iterator<Item = &Counter> {
        let own = self.by_cpu.iter().filter_map(move |own| own.get(rule));
        Iterator::chain(own, self.inherited.get(rule).map(|inherited| &inherited.counter))
    }

    /// Adds what a predecessor of `rule` had counted.
    pub(crate) fn inherit(&self, rule: u32, total: Total) {
        if let Some(inherited) = self.inherited.get(rule as usize) {
            inherited.counter.add(total.packets, total.bytes);
            inherited.since.store(inherited.since.load(Relaxed).min(total.since), Relaxed);
        }
    }
}
