// SPDX-License-Identifier: GPL-2.0

//! What root in a user namespace may take of the machine.
//!
//! Any user can become that, in any number of namespaces, and need not be in a
//! cgroup with a limit. Nor would the OOM killer know whose memory a ruleset is.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::refusal::Refusal;
use crate::sys::{caller, mem};

/// The bytes that each [tenant](caller::tenant) holds. Those whose numbers collide share.
static ACCOUNTS: [AtomicUsize; 1024] = [const { AtomicUsize::new(0) }; 1024];

/// The caller's part of the `work` that an administrator's rules may spend on a packet.
pub(crate) fn work(work: u32) -> u32 {
    caller::tenant().map_or(work, |_| work / 64)
}

/// Memory that is on the caller's account until this is dropped.
///
/// It is to be given what allocations [really take](mem::footprint), not what they ask for.
pub(crate) struct Charge {
    account: Option<&'static AtomicUsize>,
    bytes: usize,
}

impl Charge {
    pub(crate) fn none() -> Self {
        Self { account: None, bytes: 0 }
    }

    pub(crate) fn new(bytes: usize) -> Result<Self, Refusal> {
        let account = caller::tenant().map(|tenant| &ACCOUNTS[tenant as usize % ACCOUNTS.len()]);
        let this = Self { account, bytes };
        if account.is_some_and(|held| held.fetch_add(bytes, Relaxed) + bytes > mem::total() / 4) {
            return Err(Refusal::too_big("a user or container may hold a quarter of all memory"));
        }
        Ok(this)
    }

    /// Follows an allocation that has grown to so many `bytes`.
    pub(crate) fn raise_to(&mut self, bytes: usize) -> Result<(), Refusal> {
        if bytes > self.bytes {
            *self = Self::new(bytes)?;
        }
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if let Some(held) = self.account {
            held.fetch_sub(self.bytes, Relaxed);
        }
    }
}
