// SPDX-License-Identifier: GPL-2.0

//! A timer whose function may sleep.

use kernel::alloc::AllocError;
use kernel::sync::Arc;

use super::c;
use super::mem::PinnedForC;

/// What a [`Timer`] calls.
pub(crate) trait Alarm: Send + Sync {
    /// Does what is due, and says in how many nanoseconds more is. It can be rung early.
    fn ring(&self) -> Option<u64>;
}

#[repr(C)]
struct Inner<A> {
    work: c::delayed_work,
    alarm: Arc<A>,
}

/// Rings an alarm from a workqueue, until it is dropped.
pub(crate) struct Timer<A>(PinnedForC<Inner<A>>);

impl<A: Alarm> Timer<A> {
    pub(crate) fn new(alarm: Arc<A>) -> Result<Self, AllocError> {
        let inner = PinnedForC::new(Inner { work: Default::default(), alarm })?;
        // SAFETY: `Inner` starts with the work, which stays in place until `drop` has stopped it.
        unsafe { c::tsfw_init_delayed_work(inner.as_ptr().cast(), Some(Self::call)) };
        Ok(Self(inner))
    }

    /// Has the alarm rung now, whenever it last asked to be.
    pub(crate) fn ring(&self) {
        // SAFETY: `new` initialised the work.
        unsafe { c::tsfw_hasten_delayed_work(self.0.as_ptr().cast()) }
    }

    /// # Safety
    ///
    /// Only for the workqueue to call, with the work that `new` initialised.
    unsafe extern "C" fn call(work: *mut c::work_struct) {
        const HOUR: u64 = 3_600_000_000_000;
        // SAFETY: A delayed work starts with its work, and `drop` waits for this call.
        let alarm = unsafe { &(*work.cast::<Inner<A>>()).alarm };
        if let Some(left) = alarm.ring() {
            // The timer wheel runs up to an eighth late, so close in on the time from below.
            // SAFETY: As above. Cancelling copes with a work that queues itself.
            unsafe { c::tsfw_queue_delayed_work(work.cast(), (left - left / 8).min(HOUR)) };
        }
    }
}

impl<A> Drop for Timer<A> {
    fn drop(&mut self) {
        // SAFETY: `new` initialised the work.
        unsafe { c::cancel_delayed_work_sync(self.0.as_ptr().cast()) };
    }
}
