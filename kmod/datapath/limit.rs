// SPDX-License-Identifier: MIT OR GPL-2.0

//! Rate limits: token buckets whose tokens are nanoseconds.

use super::wire::{record, Record};

/// The words of state in a bucket. All zeros is a full one.
pub const WORDS: usize = 2;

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
    /// Takes the price of `units` packets or bytes out of `bucket`, if it holds that much.
    pub fn admits(&self, bucket: &mut [u64], now: u64, units: u32) -> Option<bool> {
        let [missing, last] = bucket else { return None };
        let price = self.period.saturating_mul(units.into()).checked_div(self.amount)?;
        *missing = missing.saturating_sub(now.saturating_sub(*last));
        *last = now.max(*last);
        let after = missing.checked_add(price).filter(|&after| after <= self.capacity);
        *missing = after.unwrap_or(*missing);
        Some(after.is_some())
    }
}
