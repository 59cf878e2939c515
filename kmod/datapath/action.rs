// SPDX-License-Identifier: MIT OR GPL-2.0

//! Actions: the steps that have side effects, and so run only in rule order.

use super::chain::Chain;
use super::host::{Bucket, Host, Position};
use super::key::Fact;
use super::limit::Rate;
use super::recent::{Recent, Sighting, Use};
use super::segment::Segments;
use super::step::Step;
use super::verdict::Packed;
use super::walk::Walk;
use super::wire::{record, Record, Span};

/// The length of the longest log prefix.
pub const MAX_PREFIX: usize = 127;

/// What a log entry and the scan of a `recent` table cost, in [work](super::walk::MAX_WORK).
const LOG_WORK: u32 = 64;
const RECENT_WORK: u32 = 8;

record! {
    /// The packet is within a rate.
    pub struct Limit {
        /// Passes if it is not.
        pub over: bool,
        /// Whether the rate is of bytes, rather than packets.
        pub bytes: bool,
        /// The number of its bucket among the segment's.
        pub bucket: u32,
        /// The [`Rate`], in the chain's data.
        pub rate: Span,
    }
}

record! {
    /// The packet is logged.
    pub struct Log {
        /// Whether to an NFLOG group, rather than the kernel's log.
        pub to_group: bool,
        /// The syslog level, from 0 to 7.
        pub level: u8,
        /// The kernel's `NF_LOG_*` bits.
        pub flags: u8,
        /// The group.
        pub group: u16,
        /// How many packets the group may gather before it sends them. 0: its own choice.
        pub threshold: u16,
        /// Whether the group gets no more than `snap_len` bytes.
        pub snaps: bool,
        /// See `snaps`.
        pub snap_len: u32,
        /// The prefix, in the chain's data. It has no control characters.
        pub prefix: Span,
    }
}

impl<S: Segments + ?Sized, H: Host> Walk<'_, S, H> {
    /// Runs the actions of the rule at `position` in `chain`, and returns its
    /// verdict; `Some(None)` if one of them does not pass.
    #[inline(never)]
    pub(super) fn perform(
        &mut self,
        chain: Chain<'_>,
        position: Position,
    ) -> Option<Option<Packed>> {
        let rule = chain.rule(position.rule)?;
        self.spend(rule.actions.into())?;
        let mut steps = chain.actions(rule)?;
        while let Some(step) = steps.next_encoded() {
            let passed = match Step::read(step, 0)? {
                Step::Dispatch(lookup) => return self.lookup(chain, lookup),
                Step::Limit(limit) => self.limit(chain, position.slot, limit)?,
                Step::Recent(recent) => self.recent(chain, recent)?,
                Step::Log(log) => {
                    self.spend(LOG_WORK)?;
                    self.host.log(position, &log, chain.data(log.prefix)?);
                    true
                }
                Step::Notrack(()) => {
                    self.host.notrack();
                    self.host.fetch(Fact::CtState, self.key);
                    true
                }
                _ => self.passes(chain, step.first_chunk()?)?,
            };
            if !passed {
                return Some(None);
            }
        }
        Some(Some(rule.verdict))
    }

    fn limit(&mut self, chain: Chain<'_>, slot: u32, limit: Limit) -> Option<bool> {
        let rate = Rate::read(chain.data(limit.rate)?, 0)?;
        let units = if limit.bytes { self.host.size() } else { 1 };
        let bucket = Bucket { slot, number: limit.bucket };
        Some(self.host.draw(bucket, |full_at, now| rate.draw(full_at, now, units))? != limit.over)
    }

    fn recent(&mut self, chain: Chain<'_>, recent: Recent) -> Option<bool> {
        self.spend(RECENT_WORK)?;
        let details = Use::read(chain.data(recent.details)?, 0)?;
        let packet = Sighting::new(self.key, &details, self.host.forwarded());
        self.host.recent(recent.table, |words, now| details.query.apply(words, now, packet))
    }
}
