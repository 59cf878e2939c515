// SPDX-License-Identifier: MIT OR GPL-2.0

//! Rate limits: token buckets whose tokens are nanoseconds.
//!
//! A bucket is one word: the time at which it will be full again. So CPUs can share
//! it without a lock, and packets that are over the limit only read it.

use super::wire::{record, Record};

record! {
    /// How a bucket fills and drains.
    pub struct Rate {
        /// So many packets or bytes pass in each `period`.
        pub amount: u64,
        /// In nanoseconds.
        pub period: u64,
        /// The tokens in a full bucket.
        pub capacity: u64,
    }
}

impl Rate {
    /// Takes the price of `units` packets or bytes out of a bucket that is `full_at` some time.
    /// Returns when it is then full again, or `None` if it does not hold that much.
    pub fn draw(&self, full_at: u64, now: u64, units: u32) -> Option<u64> {
        let price = self.period.saturating_mul(units.into()).checked_div(self.amount)?;
        let missing = full_at.saturating_sub(now).checked_add(price)?;
        (missing <= self.capacity).then(|| now.saturating_add(missing))
    }
}
