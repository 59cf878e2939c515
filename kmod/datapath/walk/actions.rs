// SPDX-License-Identifier: MIT OR GPL-2.0

//! Runs the actions of a rule, once no earlier rule can match.

use super::super::action::Limit;
use super::super::chain::Chain;
use super::super::host::{Host, Position};
use super::super::key::Fact;
use super::super::limit::Rate;
use super::super::recent::{Recent, Sighting, Use};
use super::super::segment::Segments;
use super::super::step::Step;
use super::super::verdict::Packed;
use super::super::wire::Record;
use super::decision::Flow;
use super::state::Walk;

/// What a log entry and the scan of a `recent` table cost, in [work](super::MAX_WORK).
const LOG_WORK: u32 = 64;
const RECENT_WORK: u32 = 8;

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
                Step::Program(program) => match self.run(chain, program, Some(position.slot))? {
                    Flow::Decided(verdict) => return Some(Some(verdict)),
                    flow => flow == Flow::Next,
                },
                _ => self.passes(chain, step.first_chunk()?)?,
            };
            if !passed {
                return Some(None);
            }
        }
        Some(Some(rule.verdict))
    }

    fn limit(&mut self, chain: Chain<'_>, slot: u32, limit: Limit) -> Option<bool> {
        let rate: Rate = chain.record(limit.rate)?;
        let units = if limit.bytes { self.host.size() } else { 1 };
        let draw = |full_at, now| rate.draw(full_at, now, units);
        Some(self.host.update(slot, limit.bucket, draw)? != limit.over)
    }

    fn recent(&mut self, chain: Chain<'_>, recent: Recent) -> Option<bool> {
        self.spend(RECENT_WORK)?;
        let details: Use = chain.record(recent.details)?;
        let packet = Sighting::new(self.key, &details, self.host.forwarded());
        self.host.recent(recent.table, |words, now| details.query.apply(words, now, packet))
    }
}
