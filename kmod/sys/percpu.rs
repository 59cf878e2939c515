// SPDX-License-Identifier: GPL-2.0

//! A value for each CPU, which the packet on that CPU may write to.

use core::cell::UnsafeCell;

use kernel::alloc::AllocError;
use kernel::prelude::*;

use super::cpu::{self, Cpu};
use super::mem;
use super::skb::Packet;

pub(crate) struct PerCpu<T>(KVVec<UnsafeCell<T>>);

// SAFETY: `get` hands each value to one task at a time.
unsafe impl<T: Send> Sync for PerCpu<T> {}

impl<T> PerCpu<T> {
    pub(crate) fn new(make: impl Fn() -> Result<T, AllocError>) -> Result<Self, AllocError> {
        let mut values = mem::reserve(cpu::count())?;
        for _ in 0..cpu::count() {
            values.push(UnsafeCell::new(make()?), mem::gfp())?;
        }
        Ok(Self(values))
    }

    #[inline(always)]
    pub(crate) fn get<'a>(&'a self, cpu: &'a Cpu, _: &'a mut Packet<'_>) -> Option<&'a mut T> {
        // SAFETY: While `cpu` is held, another hook runs here only if this one sends
        // something. That takes the packet, which stays borrowed along with the value.
        self.0.get(cpu.id()).map(|value| unsafe { &mut *value.get() })
    }
}
