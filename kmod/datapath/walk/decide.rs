// SPDX-License-Identifier: MIT OR GPL-2.0

//! The main loop: from rule to rule and chain to chain, until one gives a final verdict.

use super::super::candidate::{Candidate, Hit};
use super::super::chain::{Chain, Class, Rule};
use super::super::host::{Event, Host, Position};
use super::super::key::{self, Words};
use super::super::probe::{self, descend};
use super::super::segment::Segments;
use super::super::table::Link;
use super::super::verdict::Verdict;
use super::super::wire::Span;
use super::cursor::{Cursor, Found, Stack};
use super::decision::{Decision, Fate};
use super::state::Walk;

impl<'a, S: Segments + ?Sized, H: Host> Walk<'a, S, H> {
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
                let fate = match self.act(found, &mut at, &mut stack)? {
                    Verdict::Accept => Fate::Accept,
                    Verdict::Drop => Fate::Drop,
                    Verdict::Reject(how) => Fate::Reject(how),
                    Verdict::Queue { number, bypass } => Fate::Queue { number, bypass },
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
        let list = probe::list(nodes, descend(nodes, root, self.key, self.host, &mut self.work)?)?;
        self.spend(list.count::<Candidate>()).map(|()| list)
    }

    /// The next match in `chain`; `Some(None)` if there is none. Moves the cursor past it.
    #[inline(always)]
    fn next(&mut self, chain: Chain<'a>, at: &mut Cursor) -> Option<Option<Found<'a>>> {
        while let Some((hit, stencil)) = at.next_candidate(chain, self.key)? {
            if self.test(chain, stencil)? {
                return Some(Some(at.pass(chain, hit)));
            }
        }
        let Some(added) = at.next_in_patch() else { return Some(None) };
        self.find(chain, at, added).map(|found| (found.hit != Hit::NONE).then_some(found))
    }

    /// Runs the actions of a rule whose tests passed, and counts it if they pass too.
    #[inline(always)]
    fn act(
        &mut self,
        Found { chain, hit, by }: Found<'_>,
        at: &mut Cursor,
        stack: &mut Stack,
    ) -> Option<Verdict> {
        if hit.has(Hit::JUMP) {
            let slot = chain.rule(hit.rule())?.verdict.slot();
            self.matched(by);
            return Some(Verdict::Jump(slot));
        }
        if !hit.has(Hit::MATCHED) {
            return Some(Verdict::Drop);
        }
        let verdict = match chain.rule(hit.rule())? {
            Rule { actions: 0, verdict, .. } => verdict,
            _ => {
                let verdict = self.perform(chain, by)?;
                if self.key_changed {
                    // The lists that the walk is going down were chosen for the old key.
                    self.key_changed = false;
                    at.leave_list();
                    stack.leave_lists();
                }
                let Some(verdict) = verdict else { return Some(Verdict::Continue) };
                verdict
            }
        };
        self.matched(by);
        Some(verdict.into())
    }

    #[inline(always)]
    fn matched(&mut self, rule: Position) {
        self.host.count(rule);
        self.host.event(Event::Match(rule));
    }
}
