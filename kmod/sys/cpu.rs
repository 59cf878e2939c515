// SPDX-License-Identifier: GPL-2.0

//! CPUs, and staying on one.

use core::marker::PhantomData;

use kernel::ffi::{c_int, c_void};

use super::c;

/// One more than the highest number that a CPU can have.
pub(crate) fn count() -> usize {
    // SAFETY: It only reads a constant.
    unsafe { c::tsfw_nr_cpu_ids() as usize }
}

/// Proof that bottom halves are off: the task stays on this CPU, and no other
/// packet is handled here meanwhile.
pub(crate) struct Cpu {
    id: u32,
    /// Whether they were on before.
    restore: bool,
    not_send: PhantomData<*mut ()>,
}

impl Cpu {
    /// Turns bottom halves off, unless they are off, as they are for received packets.
    #[inline(always)]
    pub(super) fn hold() -> Self {
        // SAFETY: It only reads this CPU's state.
        let held = u32::try_from(unsafe { c::tsfw_cpu_if_bh_disabled() });
        // SAFETY: `drop` turns them back on, in the same task.
        let id = held.unwrap_or_else(|_| unsafe { c::tsfw_local_bh_disable() });
        Self { id, restore: held.is_err(), not_send: PhantomData }
    }

    /// The CPU's number, below [`count`].
    #[inline(always)]
    pub(crate) fn id(&self) -> usize {
        self.id as usize
    }
}

impl Drop for Cpu {
    #[inline(always)]
    fn drop(&mut self) {
        if self.restore {
            // SAFETY: `hold` turned them off.
            unsafe { c::tsfw_local_bh_enable() }
        }
    }
}

/// Calls `visit` with each CPU's number in turn, while that CPU is between softirqs.
pub(super) fn visit_each<F: Fn(usize) + Sync>(visit: F) {
    /// # Safety
    ///
    /// `visit` must point to an `F`.
    unsafe extern "C" fn call<F: Fn(usize)>(visit: *mut c_void) -> c_int {
        // A worker never interrupts a softirq, but with PREEMPT_RT it can preempt one.
        let cpu = Cpu::hold();
        // SAFETY: The caller vouches for the pointer.
        let visit = unsafe { &*visit.cast::<F>() };
        visit(cpu.id());
        0
    }

    // SAFETY: Unlocked below. Until then, no CPU comes or goes.
    unsafe { c::tsfw_cpus_read_lock() };
    for id in 0..count() {
        let argument = (&raw const visit).cast_mut().cast();
        // SAFETY: `visit` is `Sync`, and outlives the call, which waits for the worker.
        let offline = unsafe { c::smp_call_on_cpu(id as u32, Some(call::<F>), argument, false) };
        if offline != 0 {
            visit(id);
        }
    }
    // SAFETY: Locked above.
    unsafe { c::tsfw_cpus_read_unlock() };
}
