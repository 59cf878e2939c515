// SPDX-License-Identifier: GPL-2.0

//! A verified segment with its counters. Successive rulesets share those that do not change.

use kernel::prelude::*;
use kernel::sync::Arc;

use crate::counters::Counters;
use crate::datapath::chain::Chain;
use crate::datapath::verify;
use crate::datapath::wire::Array;
use crate::refusal::Refusal;
use crate::sys::{c, mem};

/// The memory of some segments, in bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    segments: usize,
    counters: usize,
}

impl Usage {
    /// The usage with one more segment, if that is within the limits.
    pub(crate) fn plus(self, bytes: usize, counters: usize) -> Result<Self, Refusal> {
        let segments = self.segments + bytes;
        let counters = self.counters + Counters::memory(counters);
        if segments > (c::TSFW_MAX_RULESET_MIB as usize) << 20 {
            return Err(Refusal::too_big("the ruleset is larger than TSFW_MAX_RULESET_MIB"));
        }
        if counters > (c::TSFW_MAX_COUNTER_MIB as usize) << 20 {
            return Err(Refusal::too_big("the counters need more than TSFW_MAX_COUNTER_MIB"));
        }
        Ok(Self { segments, counters })
    }

    pub(crate) fn total(self) -> usize {
        self.segments + self.counters
    }
}

/// A segment that has passed [`verify::segment`].
pub(crate) struct Segment {
    pub(crate) bytes: KVVec<u8>,
    /// Empty unless it is a chain.
    pub(crate) counters: Counters,
}

impl Segment {
    /// Verifies the `bytes` for `slot`, and adds them and their counters to `usage`.
    pub(crate) fn new(
        slot: u32,
        bytes: KVVec<u8>,
        usage: &mut Usage,
    ) -> Result<Arc<Self>, Refusal> {
        verify::segment(&bytes).map_err(|flaw| Refusal::damaged(slot, flaw))?;
        let len = identities(&bytes).size() as usize;
        let grown = usage.plus(bytes.len(), len)?;
        let segment = Arc::new(Self { bytes, counters: Counters::new(len)? }, mem::gfp())?;
        *usage = grown;
        Ok(segment)
    }

    pub(crate) fn as_chain(&self) -> Option<Chain<'_>> {
        Chain::new(&self.bytes)
    }

    /// An identity for each counter.
    pub(crate) fn identities(&self) -> Array<'_, u64> {
        identities(&self.bytes)
    }
}

fn identities(bytes: &[u8]) -> Array<'_, u64> {
    Chain::new(bytes).and_then(|chain| chain.identities()).unwrap_or(Array::new(&[]))
}
