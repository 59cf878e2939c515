// SPDX-License-Identifier: GPL-2.0

//! A value that packets read without a lock, and that changes between packets.
//!
//! A packet crosses several hooks. With one shared pointer it could meet the old
//! ruleset at prerouting and the new one at input, and pass although each of them
//! blocks it somewhere. So every CPU has a pointer of its own, which is switched
//! while that CPU is between softirqs: all hooks that a received packet crosses
//! in one go, up to its delivery or its way out, see the same ruleset.
//!
//! A switch can still fall between two hooks where the packet waits in between
//! (in a queue to userspace, for its other fragments, or to be looped back), or
//! where a sending task is preempted. A [transition](crate::transition) sees to the last.

use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::alloc::AllocError;
use kernel::prelude::*;
use kernel::sync::Arc;

use super::cpu::{self, Cpu};
use super::{c, mem, visit};

/// Waits until every packet that is in a hook has left it.
///
/// An ordinary grace period would add several ticks to each small change.
pub(crate) fn synchronize() {
    // SAFETY: It has no preconditions beyond process context.
    unsafe { c::tsfw_synchronize_rcu_expedited() }
}

/// Waits until every task that is running or preempted has slept or left the kernel.
///
/// It takes tenths of a second. A kernel without `CONFIG_TASKS_RCU` waits only for readers.
pub(crate) fn synchronize_tasks() {
    // SAFETY: It has no preconditions beyond process context.
    unsafe { c::tsfw_synchronize_rcu_tasks() }
}

/// The packets' side of a [`Publisher`].
///
/// # Invariants
///
/// Each pointer is null or points to a `T` that stays until a grace period after it is replaced.
pub(crate) struct Reader<T>(Arc<Pointers<T>>);

struct Pointers<T> {
    by_cpu: KVVec<AtomicPtr<T>>,
    announced: AtomicPtr<T>,
}

impl<T: Sync> Reader<T> {
    /// The value that `cpu` is to use.
    #[inline(always)]
    pub(crate) fn get<'a>(&self, cpu: &'a Cpu) -> Option<&'a T> {
        let value = self.0.by_cpu.get(cpu.id())?.load(Ordering::Acquire);
        // SAFETY: No grace period ends while `cpu` keeps bottom halves off.
        unsafe { value.as_ref() }
    }

    /// The value that has been announced, until `cpu` is switched to it.
    #[inline(always)]
    pub(crate) fn announced<'a>(&self, cpu: &'a Cpu) -> Option<&'a T> {
        // SAFETY: No grace period ends while `cpu` keeps bottom halves off.
        let value = unsafe { self.0.announced.load(Ordering::Acquire).as_ref() }?;
        self.get(cpu).is_none_or(|own| !ptr::eq(own, value)).then_some(value)
    }
}

/// The owner of the value.
pub(crate) struct Publisher<T: Sync> {
    value: Option<KBox<T>>,
    reader: Reader<T>,
}

impl<T: Sync> Publisher<T> {
    /// A publisher with no value yet.
    pub(crate) fn new() -> Result<Self, AllocError> {
        let by_cpu = mem::filled(cpu::count(), AtomicPtr::default)?;
        let pointers = Pointers { by_cpu, announced: AtomicPtr::default() };
        Ok(Self { value: None, reader: Reader(Arc::new(pointers, mem::gfp())?) })
    }

    pub(crate) fn reader(&self) -> Reader<T> {
        Reader(self.reader.0.clone())
    }

    pub(crate) fn get(&self) -> Option<&T> {
        self.value.as_deref()
    }

    /// Publishes `new`, and returns the old value once no packet uses it.
    pub(crate) fn replace(&mut self, new: Option<KBox<T>>) -> Option<KBox<T>> {
        self.replace_after(new, None)
    }

    /// The same, but first [announces](Reader::announced) `new` and calls `wait`, if that is given.
    pub(crate) fn replace_after(
        &mut self,
        new: Option<KBox<T>>,
        wait: Option<fn()>,
    ) -> Option<KBox<T>> {
        let old = core::mem::replace(&mut self.value, new);
        let (new, pointers) = (self.value.as_deref(), &*self.reader.0);
        let publish = |pointer: &AtomicPtr<T>| {
            pointer.store(new.map_or(ptr::null(), ptr::from_ref).cast_mut(), Ordering::Release)
        };
        if let Some(wait) = wait {
            publish(&pointers.announced);
            wait();
        }
        if old.is_some() || new.is_some() {
            visit::each_cpu(&|id| publish(&pointers.by_cpu[id]));
        }
        pointers.announced.store(ptr::null_mut(), Ordering::Release);
        if old.is_some() {
            synchronize();
        }
        old
    }
}

impl<T: Sync> Drop for Publisher<T> {
    fn drop(&mut self) {
        self.replace(None);
    }
}
