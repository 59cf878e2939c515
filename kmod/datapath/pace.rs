// SPDX-License-Identifier: MIT OR GPL-2.0

//! Pauses in long checks, so that a huge segment does not keep a CPU to itself.

use core::cell::Cell;

/// Counts the records that a check has read, and rests after every so many.
pub struct Pace {
    records: Cell<u16>,
    rest: fn(),
}

impl Pace {
    /// A pace that calls `rest` once in 65,536 records.
    pub fn new(rest: fn()) -> Self {
        Self { records: Cell::new(0), rest }
    }

    /// Counts one record.
    #[inline]
    pub(super) fn step(&self) {
        self.records.set(self.records.get().wrapping_add(1));
        if self.records.get() == 0 {
            (self.rest)();
        }
    }

    /// Counts `records` as they are read.
    pub(super) fn over<'a, T>(
        &'a self,
        records: impl Iterator<Item = T> + 'a,
    ) -> impl Iterator<Item = T> + 'a {
        records.inspect(|_| self.step())
    }
}
