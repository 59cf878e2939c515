// SPDX-License-Identifier: GPL-2.0

//! CPUs, and staying on one.

use core::marker::PhantomData;

use super::c;

/// One more than the highest number that a CPU can have.
pub(crate) fn count() -> usize {
    // SAFETY: It only reads a constant.
    unsafe { c::tsfw_nr_cpu_ids() as usize }
}

/// The number of the CPU that runs the caller just now.
pub(crate) fn current() -> u32 {
    // SAFETY: It has no preconditions.
    unsafe { c::tsfw_raw_smp_processor_id() }
}

/// Proof that bottom halves are off: the task stays on this CPU, and no other
/// packet is handled here meanwhile.
pub(crate) struct Cpu {
    id: u32,
    /// Negative if they were on before. Making a `bool` of it would cost each packet a little.
    before: i32,
    not_send: PhantomData<*mut ()>,
}

impl Cpu {
    /// Turns bottom halves off, unless they are off, as they are for received packets.
    #[inline(always)]
    pub(crate) fn hold() -> Self {
        // SAFETY: It only reads this CPU's state.
        let before = unsafe { c::tsfw_cpu_if_bh_disabled() };
        // SAFETY: `drop` turns them back on, in the same task.
        let id = u32::try_from(before).unwrap_or_else(|_| unsafe { c::tsfw_local_bh_disable() });
        Self { id, before, not_send: PhantomData }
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
        if self.before < 0 {
            // SAFETY: `hold` turned them off.
            unsafe { c::tsfw_local_bh_enable() }
        }
    }
}
