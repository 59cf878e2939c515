// SPDX-License-Identifier: GPL-2.0

//! Runs a function on each CPU, at a moment when that CPU is between two packets.
//!
//! A worker does that: it interrupts no softirq and, unless the kernel preempts, no sender.
//! But a real-time task that polls can keep workers off its CPU for a second, or for ever.
//! So while the worker is late, a softirq looks whether such a task is running, and if
//! so does the job itself. Only that task's own sending can then be cut in two.

use core::cell::UnsafeCell;
use core::mem::offset_of;

use super::c;
use super::cpu::{self, Cpu};

/// The ticks that a worker is given before each look. One alone may be nearly over.
const PATIENCE: usize = 2;

/// Calls `visit` with each CPU's number in turn, once or more, while that CPU is between packets.
pub(super) fn each_cpu(visit: &(dyn Fn(usize) + Sync)) {
    // SAFETY: Unlocked below. Until then, no CPU comes or goes.
    unsafe { c::tsfw_cpus_read_lock() };
    for id in 0..cpu::count() {
        // SAFETY: The number is that of a possible CPU.
        if unsafe { c::tsfw_cpu_online(id as u32) } {
            Visit::run(id, visit);
        } else {
            visit(id);
        }
    }
    // SAFETY: Locked above.
    unsafe { c::tsfw_cpus_read_unlock() };
}

/// The visit to one CPU. It stays on the stack of [`Visit::run`] while C knows of it.
struct Visit<'a> {
    worker: UnsafeCell<c::work_struct>,
    softirq: UnsafeCell<c::work_struct>,
    done: UnsafeCell<c::completion>,
    visit: &'a (dyn Fn(usize) + Sync),
}

impl<'a> Visit<'a> {
    fn run(cpu: usize, visit: &'a (dyn Fn(usize) + Sync)) {
        let (worker, softirq, done) = Default::default();
        let this = Self { worker, softirq, done, visit };
        let (worker, softirq, done) = (this.worker.get(), this.softirq.get(), this.done.get());
        // SAFETY: All three are initialised before their use, and do not move. Both works have
        // ended or been cancelled before `this` goes. The kernel's queues never change.
        unsafe {
            c::tsfw_init_completion(done);
            c::tsfw_init_work_onstack(worker, Some(Self::in_worker));
            c::tsfw_init_bh_work_onstack(softirq, Some(Self::in_softirq));
            c::queue_work_on(cpu as i32, c::system_highpri_wq, worker);
            while c::wait_for_completion_timeout(done, PATIENCE) == 0 {
                c::queue_work_on(cpu as i32, c::system_bh_wq, softirq);
            }
            for work in [worker, softirq] {
                c::cancel_work_sync(work);
                c::tsfw_destroy_work_on_stack(work);
            }
        }
    }

    fn arrive(&self) {
        // With PREEMPT_RT a worker can preempt a softirq. Holding the CPU waits for its end.
        let cpu = Cpu::hold();
        (self.visit)(cpu.id());
        // SAFETY: `run` initialised it.
        unsafe { c::complete(self.done.get()) }
    }

    /// # Safety
    ///
    /// Only for a workqueue to call, with the `worker` of a visit.
    unsafe extern "C" fn in_worker(work: *mut c::work_struct) {
        // SAFETY: `run` keeps the visit until this call has ended.
        unsafe { &*work.byte_sub(offset_of!(Self, worker)).cast::<Self>() }.arrive();
    }

    /// # Safety
    ///
    /// Only for a workqueue to call, with the `softirq` of a visit.
    unsafe extern "C" fn in_softirq(work: *mut c::work_struct) {
        // SAFETY: It only reads the interrupted task.
        if unsafe { c::tsfw_current_is_realtime() } {
            // SAFETY: `run` keeps the visit until this call has ended.
            unsafe { &*work.byte_sub(offset_of!(Self, softirq)).cast::<Self>() }.arrive();
        }
    }
}
