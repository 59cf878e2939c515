// SPDX-License-Identifier: MIT OR GPL-2.0

//! A packet's walk from a base chain to a verdict.
//!
//! Most chains are short, and their tables lead a packet to one list with every
//! rule that it matches. The walk then goes down that list, and picks it up
//! again after a jump. A larger chain is [searched](super::search) for each match.

use super::candidate::{Candidate, Hit};
use super::chain::{Chain, Class, Rule};
use super::cursor::{Cursor, Found, Stack};
use super::host::{Event, Host, Position};
use super::key::{self, Fact, Key, Words};
use super::segment::Segments;
use super::table::{self, descend, Link};
use super::verdict::{Reject, Verdict};
use super::wire::Span;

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
// With a tag of its own, the caller's test of it folds into the walk.
#[repr(u32)]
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

impl Decision {
    /// That of the rule `by`, if its `hit` says that it only accepts or only drops.
    #[inline(always)]
    pub(super) fn plain(hit: Hit, by: Position) -> Option<Self> {
        let fate = if hit.has(Hit::ACCEPT) { Fate::Accept } else { Fate::Drop };
        hit.has(Hit::ACCEPT | Hit::DROP).then_some(Self { fate, by })
    }

    /// That of the policy of `chain`, which is in `slot`.
    #[inline(always)]
    pub(super) fn policy(slot: u32, chain: Chain<'_>) -> Self {
        let header = chain.header();
        let by = Position { slot, rule: header.rules.count::<Rule>() };
        Self { fate: if header.base.drops { Fate::Drop } else { Fate::Accept }, by }
    }
}

/// One packet in one ruleset.
pub struct Walk<'a, S: ?Sized, H> {
    pub(super) segments: &'a S,
    pub(super) host: &'a mut H,
    pub(super) key: &'a mut Key,
    /// The slot of the chain that is being searched, or 0 outside a walk.
    pub(super) slot: u32,
    /// The facts that are not yet in `key`.
    unknown: u16,
    /// What is left of [`MAX_WORK`].
    pub(super) work: u32,
}

impl<'a, S: Segments + ?Sized, H: Host> Walk<'a, S, H> {
    /// Starts a walk for the packet that was parsed into `key`.
    #[inline(always)]
    pub fn new(segments: &'a S, host: &'a mut H, key: &'a mut Key) -> Self {
        Self { segments, host, key, slot: 0, unknown: !0, work: MAX_WORK }
    }

    /// Gives it a smaller [`allowance`].
    #[inline(always)]
    pub fn within(self, work: u32) -> Self {
        Self { work, ..self }
    }

    /// Takes the packet through the chain in slot `base` and the chains it calls.
    ///
    /// Returns `None` if the ruleset is damaged or exceeds a bound. The caller
    /// then drops the packet.
    #[inline(always)]
    pub fn decide(&mut self, base: u32) -> Option<Decision> {
        let mut stack = Stack::default();
        let (first, mut at) = self.enter(base)?;
        let mut chain = first;
        loop {
            while let Some(found @ Found { hit, by, .. }) = self.next(chain, &mut at)? {
                if let Some(decision) = Decision::plain(hit, by) {
                    self.matched(by);
                    return Some(decision);
                }
                let fate = match self.act(found)? {
                    Verdict::Accept => Fate::Accept,
                    Verdict::Drop => Fate::Drop,
                    Verdict::Reject(how) => Fate::Reject(how),
                    Verdict::Continue => continue,
                    Verdict::Return => break,
                    verdict @ (Verdict::Goto(slot) | Verdict::Jump(slot)) => {
                        if !verdict.ends_chain() {
                            stack.push(at)?;
                        }
                        self.spend(Link::SHORT_LIST)?;
                        (chain, at) = self.enter(slot)?;
                        continue;
                    }
                };
                return Some(Decision { fate, by });
            }
            let Some(caller) = stack.pop() else {
                let decision = Decision::policy(base, first);
                self.host.count(decision.by);
                return Some(decision);
            };
            (chain, at) = (self.chain(caller.slot)?, caller);
        }
    }

    /// The chain in `slot`, which the walk now comes to or returns to.
    #[inline(always)]
    fn chain(&mut self, slot: u32) -> Option<Chain<'a>> {
        self.host.event(Event::Chain(slot));
        Chain::new(self.segments.segment(slot)?)
    }

    /// The chain in `slot`, and a cursor at its start.
    #[inline(always)]
    fn enter(&mut self, slot: u32) -> Option<(Chain<'a>, Cursor)> {
        let chain = self.chain(slot)?;
        let Class { root, .. } = chain.class(self.key.get(key::CLASS))?;
        self.need(chain.header().facts);
        let list = if let Some(list) = root.short_list() {
            list
        } else if root == Class::SEARCH {
            return Some((chain, Cursor::tables(slot)));
        } else {
            self.narrow(chain, root)?
        };
        self.host.event(Event::List(list.count::<Candidate>()));
        Some((chain, Cursor::list(slot, list)))
    }

    /// The list that the tables under `root` lead the packet to.
    #[inline(never)]
    fn narrow(&mut self, chain: Chain<'_>, root: Link) -> Option<Span> {
        let nodes = chain.nodes();
        let list = table::list(nodes, descend(nodes, root, self.key, self.host, &mut self.work)?)?;
        self.spend(list.count::<Candidate>()).map(|()| list)
    }

    /// The next match in `chain`; `Some(None)` if there is none. Moves the cursor past it.
    #[inline(always)]
    fn next(&mut self, chain: Chain<'a>, at: &mut Cursor) -> Option<Option<Found<'a>>> {
        while let Some((hit, stencil)) = at.admitted(chain, self.key)? {
            if self.test(chain, stencil)? {
                return Some(Some(at.pass(chain, hit)));
            }
        }
        let Some(added) = at.added() else { return Some(None) };
        self.find(chain, at, added).map(|found| (found.hit != Hit::NONE).then_some(found))
    }

    /// Runs the actions of a rule whose tests passed, and counts it if they pass too.
    #[inline(always)]
    fn act(&mut self, Found { chain, hit, by }: Found<'_>) -> Option<Verdict> {
        if hit.has(Hit::JUMP) {
            let slot = chain.rule(hit.rule())?.verdict.slot();
            self.matched(by);
            return Some(Verdict::Jump(slot));
        }
        if !hit.has(Hit::PROPER) {
            return Some(Verdict::Drop);
        }
        let verdict = match chain.rule(hit.rule())? {
            Rule { actions: 0, verdict, .. } => verdict,
            _ => match self.perform(chain, by)? {
                Some(verdict) => verdict,
                None => return Some(Verdict::Continue),
            },
        };
        self.matched(by);
        Some(verdict.into())
    }

    #[inline(always)]
    fn matched(&mut self, rule: Position) {
        self.host.count(rule);
        self.host.event(Event::Match(rule));
    }

    /// Makes sure that `facts` are in the key.
    #[inline(always)]
    pub(super) fn need(&mut self, facts: u16) {
        if facts & self.unknown != 0 {
            self.fetch(facts);
        }
    }

    #[inline(never)]
    fn fetch(&mut self, facts: u16) {
        let mut rest = facts & self.unknown;
        self.unknown &= !facts;
        // Most rulesets ask for these three, so they are spared the loop.
        self.fetch_one(Fact::CtState, &mut rest);
        self.fetch_one(Fact::Iif, &mut rest);
        self.fetch_one(Fact::Oif, &mut rest);
        if rest != 0 {
            self.fetch_each(rest);
        }
    }

    /// Fetches `fact` if it is among `facts`, and takes it out.
    #[inline(always)]
    fn fetch_one(&mut self, fact: Fact, facts: &mut u16) {
        if *facts & fact.bit() != 0 {
            self.host.fetch(fact, self.key);
        }
        *facts &= !fact.bit();
    }

    #[inline(never)]
    fn fetch_each(&mut self, mut facts: u16) {
        while let Some(&fact) = Fact::ALL.get(facts.trailing_zeros() as usize) {
            self.fetch_one(fact, &mut facts);
        }
    }

    /// Takes `work` off the walk's allowance.
    #[inline(always)]
    pub(super) fn spend(&mut self, work: u32) -> Option<()> {
        table::spend(&mut self.work, work)
    }
}
