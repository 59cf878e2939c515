// SPDX-License-Identifier: MIT OR GPL-2.0

//! A packet's walk from a base chain to a verdict.

use super::chain::Chain;
use super::host::{Event, Host, Position};
use super::key::{Fact, Key};
use super::segment::Segments;
use super::step::Outcome;
use super::table::Hit;
use super::verdict::{Reject, Verdict};

/// The most jumps that can wait for their return.
pub const MAX_JUMP_DEPTH: usize = 32;

/// The most searches, tables, candidates and steps that one walk may spend.
///
/// Chains can call each other an exponential number of times without looping,
/// so a depth limit alone does not bound a walk.
pub const MAX_WORK: u32 = 1 << 22;

/// The most that the walks of one packet may spend together.
const MAX_PACKET_WORK: u32 = 4 * MAX_WORK;

/// What each walk may spend in a ruleset with so many `base_chains`.
pub fn allowance(base_chains: usize) -> u32 {
    let share = (MAX_PACKET_WORK as usize).checked_div(base_chains);
    share.map_or(MAX_WORK, |share| MAX_WORK.min(share as u32))
}

/// What happens to a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It goes on to the next base chain.
    Accept,
    /// It is discarded.
    Drop,
    /// It is discarded and its sender told.
    Reject(Reject),
}

/// The end of a walk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    /// What happens to the packet.
    pub fate: Fate,
    /// The rule or policy that decided.
    pub by: Position,
}

/// Where the search of a chain goes on.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    pub(super) slot: u32,
    /// The first rule to consider.
    pub(super) rule: u32,
    /// The first rule of its [patch](super::patch) to consider.
    pub(super) added: u32,
}

impl Cursor {
    #[inline(always)]
    fn start(slot: u32) -> Self {
        Self { slot, rule: 0, added: 0 }
    }
}

/// The next rule that a packet matches, if `hit` is one.
#[derive(Clone, Copy)]
pub(super) struct Found<'a> {
    /// The segment that has the rule.
    pub(super) chain: Chain<'a>,
    pub(super) hit: Hit,
    pub(super) by: Position,
    /// What comes after it.
    pub(super) next: Cursor,
}

impl<'a> Found<'a> {
    /// A rule of the chain's own segment, for a search that was `at`.
    #[inline(always)]
    pub(super) fn new(chain: Chain<'a>, hit: Hit, at: Cursor) -> Self {
        let by = Position { slot: at.slot, rule: hit.rule() };
        Self { chain, hit, by, next: Cursor { rule: by.rule.wrapping_add(1), ..at } }
    }
}

/// One packet in one ruleset.
pub struct Walk<'a, S: ?Sized, H> {
    pub(super) segments: &'a S,
    pub(super) host: &'a mut H,
    pub(super) key: &'a mut Key,
    /// The slot of the chain that is being searched, or 0 outside a walk.
    pub(super) slot: u32,
    /// The facts that are in `key` already.
    known: u16,
    /// What is left of [`MAX_WORK`].
    pub(super) work: u32,
}

impl<'a, S: Segments + ?Sized, H: Host> Walk<'a, S, H> {
    /// Starts a walk for the packet that was parsed into `key`.
    #[inline(always)]
    pub fn new(segments: &'a S, host: &'a mut H, key: &'a mut Key) -> Self {
        Self { segments, host, key, slot: 0, known: 0, work: MAX_WORK }
    }

    /// Gives it a smaller [`allowance`].
    #[inline(always)]
    pub fn within(self, work: u32) -> Self {
        Self { work, ..self }
    }

    /// Takes the packet through the base chain in `slot` and the chains it calls.
    ///
    /// Returns `None` if the ruleset is damaged or exceeds a bound. The caller
    /// then drops the packet.
    #[inline(always)]
    pub fn decide(&mut self, slot: u32) -> Option<Decision> {
        // Most walks end at their first match or with none, and need no more than this.
        let start = Cursor::start(slot);
        let chain = self.enter(start)?;
        let hit = self.search(chain, 0)?;
        let by = Position { slot, rule: hit.rule() };
        if self.patch(chain).is_some() {
            self.wander(slot, chain, hit)
        } else if hit == Hit::NONE {
            self.policy(slot, chain)
        } else if hit.has(Hit::ACCEPT) {
            self.matched(by, Verdict::Accept);
            Some(Decision { fate: Fate::Accept, by })
        } else if hit.has(Hit::DROP) {
            self.matched(by, Verdict::Drop);
            Some(Decision { fate: Fate::Drop, by })
        } else {
            self.wander(slot, chain, hit)
        }
    }

    /// Goes on from the first `hit` in the chain `base`, which is in `slot`.
    #[inline(never)]
    fn wander(&mut self, slot: u32, base: Chain<'a>, mut hit: Hit) -> Option<Decision> {
        // A walk that never jumps should not pay to clear a stack.
        let mut stack: Option<[Cursor; MAX_JUMP_DEPTH]> = None;
        let mut depth = 0usize;
        let (mut chain, mut next) = (base, Cursor::start(slot));
        loop {
            let mut found = Found::new(chain, hit, next);
            if let Some(patch) = self.patch(chain) {
                found = self.amend(found, patch)?;
            }
            let by = found.by;
            let verdict = match found.hit {
                Hit::NONE => Verdict::Return,
                hit => self.act(found.chain, hit, by)?,
            };
            next = found.next;
            match verdict {
                Verdict::Accept => return Some(Decision { fate: Fate::Accept, by }),
                Verdict::Drop => return Some(Decision { fate: Fate::Drop, by }),
                Verdict::Reject(how) => return Some(Decision { fate: Fate::Reject(how), by }),
                Verdict::Continue => {}
                Verdict::Goto(slot) => next = Cursor::start(slot),
                Verdict::Jump(slot) => {
                    *stack.get_or_insert_with(Default::default).get_mut(depth)? = next;
                    depth = depth.wrapping_add(1);
                    next = Cursor::start(slot);
                }
                Verdict::Return if depth == 0 => return self.policy(slot, base),
                Verdict::Return => {
                    depth = depth.wrapping_sub(1);
                    next = *stack.as_ref()?.get(depth)?;
                }
            }
            chain = self.enter(next)?;
            hit = self.search(chain, next.rule)?;
        }
    }

    /// The chain that is to be searched `at` a cursor.
    #[inline(always)]
    fn enter(&mut self, at: Cursor) -> Option<Chain<'a>> {
        self.slot = at.slot;
        self.host.event(Event::Search(Position { slot: at.slot, rule: at.rule }));
        Chain::new(self.segments.segment(at.slot)?)
    }

    /// Runs the actions of a rule whose tests passed, and counts it if they pass too.
    #[inline(always)]
    fn act(&mut self, chain: Chain<'_>, hit: Hit, position: Position) -> Option<Verdict> {
        let verdict = if hit.has(Hit::ACCEPT) {
            Verdict::Accept
        } else if hit.has(Hit::DROP) {
            Verdict::Drop
        } else if !hit.has(Hit::PROPER) {
            return Some(Verdict::Drop);
        } else {
            let rule = chain.rules()?.get(hit.rule())?;
            let mut outcome = Outcome::Pass;
            if rule.actions != 0 {
                self.need(rule.facts);
                let first = rule.first_step.wrapping_add(rule.tests.into());
                outcome = self.perform(chain, position, first, rule.actions)?;
            }
            match outcome {
                Outcome::Pass => rule.verdict,
                Outcome::Decide(verdict) => verdict,
                Outcome::Fail => return Some(Verdict::Continue),
            }
        };
        self.matched(position, verdict);
        Some(verdict)
    }

    #[inline(always)]
    fn matched(&mut self, position: Position, verdict: Verdict) {
        self.host.count(position);
        self.host.event(Event::Match(position, verdict));
    }

    #[inline(always)]
    fn policy(&mut self, slot: u32, chain: Chain<'_>) -> Option<Decision> {
        let by = Position { slot, rule: chain.rules()?.size() };
        let fate = if chain.header().base.drops { Fate::Drop } else { Fate::Accept };
        self.host.count(by);
        Some(Decision { fate, by })
    }

    /// Makes sure that `facts` are in the key.
    #[inline(always)]
    pub(super) fn need(&mut self, facts: u16) {
        if facts & !self.known != 0 {
            self.fetch(facts);
        }
    }

    #[inline(never)]
    fn fetch(&mut self, facts: u16) {
        let mut missing = facts & !self.known;
        self.known |= facts;
        while let Some(&fact) = Fact::ALL.get(missing.trailing_zeros() as usize) {
            self.host.fetch(fact, self.key);
            missing &= missing.wrapping_sub(1);
        }
    }

    /// Takes `work` off the walk's allowance.
    #[inline(always)]
    pub(super) fn spend(&mut self, work: u32) -> Option<()> {
        self.work = self.work.checked_sub(work)?;
        Some(())
    }
}
