// SPDX-License-Identifier: GPL-2.0

//! The scheduler and the clocks.

use super::c;

/// Lets other tasks run. Process context only.
pub(crate) fn relax() {
    // SAFETY: It has no preconditions beyond the context.
    unsafe { c::tsfw_cond_resched() }
}

/// Calls [`relax`] now and then, from the `step`th round of a tight loop.
#[inline]
pub(crate) fn pace(step: usize) {
    if step % 4096 == 4095 {
        relax();
    }
}

/// Whether a task can lose its CPU anywhere in the kernel.
pub(crate) fn preempts() -> bool {
    // SAFETY: It has no preconditions.
    unsafe { c::tsfw_preempt_model_preemptible() }
}

/// Whether the calling task is being killed.
pub(crate) fn killed() -> bool {
    // SAFETY: It only reads the current task.
    unsafe { c::tsfw_fatal_signal_pending() }
}

/// Nanoseconds on a clock that never steps.
pub(crate) fn monotonic_ns() -> u64 {
    // SAFETY: It has no preconditions.
    unsafe { c::tsfw_ktime_get_ns() }
}

/// Nanoseconds since the Unix epoch.
pub(crate) fn wall_ns() -> u64 {
    // SAFETY: It has no preconditions.
    unsafe { c::tsfw_ktime_get_real_ns() }
}

/// How far the kernel's time zone is west of Greenwich. On most hosts it is left at 0.
pub(crate) fn minutes_west() -> i32 {
    // SAFETY: It has no preconditions.
    unsafe { c::tsfw_tz_minuteswest() }
}
