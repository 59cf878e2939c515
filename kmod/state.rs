// SPDX-License-Identifier: GPL-2.0

//! What rules remember from one packet to the next, and how several rules share it.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::alloc::AllocError;
use kernel::prelude::*;
use kernel::sync::{new_spinlock, Arc, SpinLock};

use crate::datapath::host::SCRATCH_WORDS;
use crate::datapath::recent;
use crate::quota::Charge;
use crate::refusal::Refusal;
use crate::sys::cpu::Cpu;
use crate::sys::{c, mem, sched};

/// The word in a [cell](crate::datapath::program::Cell): a token bucket, say, or the bytes
/// that a quota has seen. All CPUs share it without a lock.
#[derive(Default)]
pub(crate) struct Word(AtomicU64);

impl Word {
    /// Stores what `next` makes of the word and the time, and says whether it made anything.
    ///
    /// It tries again only if another CPU has just got through, as netfilter's own limits do.
    pub(crate) fn update(&self, next: impl Fn(u64, u64) -> Option<u64>) -> bool {
        let mut word = self.0.load(Relaxed);
        while let Some(new) = next(word, sched::monotonic_ns()) {
            match self.0.compare_exchange(word, new, Relaxed, Relaxed) {
                Ok(_) => return true,
                Err(changed) => word = changed,
            }
        }
        false
    }

    /// Another word with the same value.
    pub(crate) fn copy(&self) -> Self {
        Self(self.0.load(Relaxed).into())
    }

    /// Makes it as used up as `other` is. The words of buckets and quotas only grow.
    pub(crate) fn catch_up(&self, other: &Self) {
        self.0.fetch_max(other.0.load(Relaxed), Relaxed);
    }
}

/// The words of a [`recent`] table, behind a lock.
pub(crate) struct RecentTable(Pin<KBox<SpinLock<KVVec<u64>>>>);

impl RecentTable {
    /// Runs `work` on the words and the time. No softirq can ask for the lock on a held CPU.
    pub(crate) fn with<T>(&self, _cpu: &Cpu, work: impl FnOnce(&mut [u64], u64) -> T) -> T {
        let mut words = self.0.lock();
        work(&mut words, sched::monotonic_ns())
    }
}

/// State that rules in any chain can share, by giving the same name.
pub(crate) trait Shared: Sized {
    type Name: Copy + Ord;

    /// The most that a ruleset can have, and the refusal of one more.
    const MOST: (u32, &'static str);

    /// The most bytes that the one with this `name` takes.
    fn footprint(name: Self::Name) -> usize;

    fn new(name: Self::Name) -> Result<Self>;
}

impl Shared for Word {
    type Name = u64;

    const MOST: (u32, &'static str) =
        (c::TSFW_MAX_NAMED_CELLS, "more named limits and quotas than TSFW_MAX_NAMED_CELLS");

    fn footprint(_: u64) -> usize {
        mem::footprint::<Self>(1)
    }

    fn new(_: u64) -> Result<Self> {
        Ok(Self::default())
    }
}

impl Shared for RecentTable {
    type Name = u64;

    const MOST: (u32, &'static str) =
        (c::TSFW_MAX_RECENT_TABLES, "more recent tables than TSFW_MAX_RECENT_TABLES");

    fn footprint(_: u64) -> usize {
        mem::footprint::<u64>(recent::WORDS)
    }

    fn new(_: u64) -> Result<Self> {
        let words = mem::filled(recent::WORDS, || 0)?;
        KBox::pin_init(new_spinlock!(words), mem::gfp()).map(Self)
    }
}

/// The names that one chain gives to shared state of type `T`, sorted.
pub(crate) struct Names<T: Shared>(KVec<T::Name>);

impl<T: Shared> Default for Names<T> {
    fn default() -> Self {
        Self(KVec::new())
    }
}

impl<T: Shared> Names<T> {
    pub(crate) fn add(&mut self, name: T::Name) -> Result<(), Refusal> {
        let place = self.0.binary_search(&name).err();
        place.map_or(Ok(()), |place| insert(&mut self.0, place, name, T::MOST))
    }

    pub(crate) fn footprint(&self) -> usize {
        mem::footprint::<T::Name>(self.0.capacity())
    }
}

/// A ruleset's shared state of type `T`, sorted by name.
pub(crate) struct Named<T: Shared>(KVec<(T::Name, Arc<T>, Charge)>);

impl<T: Shared> Named<T> {
    /// The state for all `names`. What `old` has under one of them is shared with it.
    pub(crate) fn new<'a>(
        names: impl Iterator<Item = &'a Names<T>>,
        old: Option<&Self>,
    ) -> Result<Self, Refusal>
    where
        T: 'a,
    {
        let mut this = Self(KVec::new());
        for (index, &name) in names.flat_map(|names| names.0.iter()).enumerate() {
            if let Err(place) = this.search(name) {
                // The list doubles as it grows, so an entry can take twice its size.
                let entry = 2 * size_of::<(T::Name, Arc<T>, Charge)>();
                let charge = Charge::new(T::footprint(name) + entry)?;
                let state = match old.and_then(|old| old.get(name)) {
                    Some(state) => state.clone(),
                    None => Arc::new(T::new(name)?, mem::gfp())?,
                };
                insert(&mut this.0, place, (name, state, charge), T::MOST)?;
            }
            sched::pace(index);
        }
        Ok(this)
    }

    pub(crate) fn get(&self, name: T::Name) -> Option<&Arc<T>> {
        Some(&self.0.get(self.search(name).ok()?)?.1)
    }

    /// The most bytes that all of it takes.
    pub(crate) fn memory(&self) -> usize {
        self.0.iter().map(|&(name, ..)| T::footprint(name)).sum()
    }

    fn search(&self, name: T::Name) -> Result<usize, usize> {
        self.0.binary_search_by_key(&name, |&(known, ..)| known)
    }
}

fn insert<T>(
    list: &mut KVec<T>,
    place: usize,
    item: T,
    (most, refusal): (u32, &'static str),
) -> Result<(), Refusal> {
    if list.len() == most as usize {
        return Err(Refusal::too_big(refusal));
    }
    list.push(item, mem::gfp())?;
    list[place..].rotate_right(1);
    Ok(())
}

/// Fresh [scratch words](crate::datapath::host::Host::scratch).
pub(crate) fn scratch() -> Result<KVVec<u32>, AllocError> {
    mem::filled(SCRATCH_WORDS, || 0)
}
