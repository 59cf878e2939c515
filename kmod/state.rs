// SPDX-License-Identifier: GPL-2.0

//! What rules remember from one packet to the next. All of it is allocated at load.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::alloc::AllocError;
use kernel::prelude::*;
use kernel::sync::{new_spinlock, Arc, SpinLock};

use crate::datapath::chain::Chain;
use crate::datapath::host::SCRATCH_WORDS;
use crate::datapath::recent;
use crate::datapath::step::Step;
use crate::quota::Charge;
use crate::refusal::Refusal;
use crate::sys::cpu::{self, Cpu};
use crate::sys::log::Sink;
use crate::sys::{c, mem, sched};

const TOO_MANY_TABLES: Refusal = Refusal::too_big("more recent tables than TSFW_MAX_RECENT_TABLES");

/// The word of a [token bucket](crate::datapath::limit), which all CPUs share without a lock.
#[derive(Default)]
pub(crate) struct TokenBucket(AtomicU64);

impl TokenBucket {
    /// Stores what `draw` makes of the word and the time, and says whether it made anything.
    ///
    /// It tries again only if another packet has just taken tokens, so the rate bounds the tries.
    pub(crate) fn draw(&self, draw: impl Fn(u64, u64) -> Option<u64>) -> bool {
        let mut word = self.0.load(Relaxed);
        while let Some(new) = draw(word, sched::monotonic_ns()) {
            match self.0.compare_exchange(word, new, Relaxed, Relaxed) {
                Ok(_) => return true,
                Err(changed) => word = changed,
            }
        }
        false
    }

    /// A bucket that holds as much as this one does now.
    pub(crate) fn copy(&self) -> Self {
        Self(self.0.load(Relaxed).into())
    }

    /// Leaves it with no more tokens than `other` has.
    pub(crate) fn drain_like(&self, other: &Self) {
        self.0.fetch_max(other.0.load(Relaxed), Relaxed);
    }
}

/// The words of a [`recent`] table, behind a lock.
pub(crate) struct RecentTable(Pin<KBox<SpinLock<KVVec<u64>>>>);

impl RecentTable {
    fn new() -> Result<Self> {
        let words = mem::filled(recent::WORDS, || 0)?;
        KBox::pin_init(new_spinlock!(words), mem::gfp()).map(Self)
    }

    /// Runs `work` on the words and the time. No softirq can ask for the lock on a held CPU.
    pub(crate) fn with<T>(&self, _cpu: &Cpu, work: impl FnOnce(&mut [u64], u64) -> T) -> T {
        let mut words = self.0.lock();
        work(&mut words, sched::monotonic_ns())
    }
}

/// What the steps and tables of a segment ask for.
#[derive(Default)]
pub(crate) struct Needs {
    pub(crate) buckets: usize,
    pub(crate) scratch: bool,
    /// Whether it exempts any packet from connection tracking.
    pub(crate) untracks: bool,
    /// The identities of recent tables, sorted.
    tables: KVec<u64>,
    sinks: [bool; 2],
}

impl Needs {
    pub(crate) fn of(chain: Chain<'_>) -> Result<Self, Refusal> {
        let mut needs = Self { scratch: chain.header().scratch, ..Self::default() };
        for (index, step) in chain.steps().into_iter().flatten().enumerate() {
            match step {
                Step::Limit(limit) => needs.buckets = needs.buckets.max(limit.bucket as usize + 1),
                Step::Log(log) => needs.sinks[Sink::of(&log) as usize] = true,
                Step::Notrack(()) => needs.untracks = true,
                Step::Recent(recent) => {
                    if let Err(place) = needs.tables.binary_search(&recent.table) {
                        insert_table(&mut needs.tables, place, recent.table)?;
                    }
                }
                _ => {}
            }
            sched::pace(index);
        }
        Ok(needs)
    }

    pub(crate) fn logs(&self, sink: Sink) -> bool {
        self.sinks[sink as usize]
    }

    /// The bytes in the segment's own state.
    pub(crate) fn memory(&self) -> usize {
        let scratch = usize::from(self.scratch) * cpu::count() * size_of::<[u32; SCRATCH_WORDS]>();
        scratch + self.buckets * size_of::<TokenBucket>()
    }

    /// The same with what the allocator adds.
    pub(crate) fn footprint(&self) -> usize {
        let cpus = usize::from(self.scratch) * cpu::count();
        cpus * mem::footprint::<u32>(SCRATCH_WORDS)
            + mem::footprint::<KVVec<u32>>(cpus)
            + mem::footprint::<TokenBucket>(self.buckets)
            + mem::footprint::<u64>(self.tables.capacity())
    }
}

/// A ruleset's tables of recently seen addresses, sorted by identity.
pub(crate) struct RecentTables(KVec<(u64, Arc<RecentTable>, Charge)>);

impl RecentTables {
    const SIZE: usize = size_of::<[u64; recent::WORDS]>();

    /// The tables that `needs` name. Those that `old` has are shared with it.
    pub(crate) fn new<'a>(
        needs: impl Iterator<Item = &'a Needs>,
        old: Option<&Self>,
    ) -> Result<Self, Refusal> {
        let mut this = Self(KVec::new());
        for (index, &identity) in needs.flat_map(|needs| needs.tables.iter()).enumerate() {
            if let Err(place) = this.search(identity) {
                let charge = Charge::new(mem::footprint::<u64>(recent::WORDS))?;
                let table = match old.and_then(|old| old.get(identity)) {
                    Some(table) => table.clone(),
                    None => Arc::new(RecentTable::new()?, mem::gfp())?,
                };
                insert_table(&mut this.0, place, (identity, table, charge))?;
            }
            sched::pace(index);
        }
        Ok(this)
    }

    pub(crate) fn get(&self, identity: u64) -> Option<&Arc<RecentTable>> {
        Some(&self.0.get(self.search(identity).ok()?)?.1)
    }

    pub(crate) fn memory(&self) -> usize {
        self.0.len() * Self::SIZE
    }

    fn search(&self, identity: u64) -> Result<usize, usize> {
        self.0.binary_search_by_key(&identity, |&(known, ..)| known)
    }
}

fn insert_table<T>(tables: &mut KVec<T>, place: usize, table: T) -> Result<(), Refusal> {
    if tables.len() == c::TSFW_MAX_RECENT_TABLES as usize {
        return Err(TOO_MANY_TABLES);
    }
    tables.push(table, mem::gfp())?;
    tables[place..].rotate_right(1);
    Ok(())
}

/// Fresh [scratch words](crate::datapath::host::Host::scratch).
pub(crate) fn scratch() -> Result<KVVec<u32>, AllocError> {
    mem::filled(SCRATCH_WORDS, || 0)
}
