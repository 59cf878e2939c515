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
//! where a sending task is preempted. A [handover](crate::handover) sees to the last.

use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::alloc::AllocError;
use kernel::prelude::*;
use kernel::sync::Arc;

use super::cpu::{self, Cpu};
use super::{c, mem};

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
pub(crate) struct Reader<T>(Arc<KVVec<AtomicPtr<T>>>);

impl<T: Sync> Reader<T> {
    /// The value that `cpu` is to use.
    #[inline(always)]
    pub(crate) fn get<'a>(&self, cpu: &'a Cpu) -> Option<&'a T> {
        let value = self.0.get(cpu.id())?.load(Ordering::Acquire);
        // SAFETY: No grace period ends while `cpu` keeps bottom halves off.
        unsafe { value.as_ref() }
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
        let pointers = mem::filled(cpu::count(), AtomicPtr::default)?;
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
        self.replace_under(new, |_, _| ())
    }

    /// The same, under the `cover` that is made from the old value and the new, if there are both.
    pub(crate) fn replace_under<'a, C>(
        &'a mut self,
        new: Option<KBox<T>>,
        cover: impl FnOnce(&T, &'a T) -> C,
    ) -> Option<KBox<T>> {
        let old = core::mem::replace(&mut self.value, new);
        let (new, pointers) = (self.value.as_deref(), &self.reader.0[..]);
        let _cover = old.as_deref().zip(new).map(|(old, new)| cover(old, new));
        if old.is_some() || new.is_some() {
            cpu::visit_each(|id| {
                let new = new.map_or(ptr::null(), ptr::from_ref);
                pointers[id].store(new.cast_mut(), Ordering::Release);
            });
        }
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
