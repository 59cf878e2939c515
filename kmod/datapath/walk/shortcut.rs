// SPDX-License-Identifier: MIT OR GPL-2.0

//! A shortcut through base chains that only look IPv4 addresses up in named sets, or have no rules.
//!
//! Blocklists are such chains, and every packet of a flood meets them. The shortcut
//! comes to the walk's decision from eight bytes of the packet, without building a key.

use super::super::candidate::{Candidate, Hit, Stencil};
use super::super::chain::Chain;
use super::super::host::{Host, Position};
use super::super::key::{self, Lane};
use super::super::packet::{Bytes, Family};
use super::super::segment::Segments;
use super::super::step::{Lookup, Step};
use super::decision::Decision;
use super::sets::Root;

/// The most rules in a shortcut.
const MAX_RULES: usize = 8;

/// A rule that accepts or drops if an address is in a set, or if it is not.
#[derive(Clone, Copy)]
struct Rule {
    /// Where the address is in [`Shortcut::addresses`].
    shift: u8,
    set: u32,
    negated: bool,
    decision: Decision,
}

impl Rule {
    /// The rule of `candidate` in the `chain` in `slot`, if it is of this kind.
    fn new(slot: u32, chain: Chain<'_>, candidate: Candidate) -> Option<Self> {
        let Candidate { hit, value: 0, .. } = candidate else { return None };
        let Stencil { mask: 0, low: 0, high: Stencil::UNLIMITED, tests: 1, first_test, .. } =
            chain.stencil(candidate)?
        else {
            return None;
        };
        let Step::Member(lookup @ Lookup { slot: set @ 1.., negated, .. }) =
            chain.steps()?.get(first_test)?
        else {
            return None;
        };
        let is_address = |lane: &Lane| [key::SADDR[0], key::DADDR[0]].contains(lane);
        let shift = lookup.only_lane().filter(is_address)?.shift;
        let decision = Decision::plain(hit, Position { slot, rule: hit.rule() })?;
        hit.has(Hit::MATCHED).then_some(Self { shift, set, negated, decision })
    }
}

/// A base chain as the packets of one family see it.
#[derive(Clone, Copy)]
pub struct Shortcut {
    rules: [Option<Rule>; MAX_RULES],
    policy: Decision,
}

impl Shortcut {
    /// The `chain` in `slot` as a shortcut, if it is one for `family`.
    pub fn new(slot: u32, chain: Chain<'_>, family: Family) -> Option<Self> {
        let [whole, runt] = family.classes().map(|class| chain.class(class).map(|it| it.root));
        let list = chain.list(whole.filter(|_| whole == runt)?.short_list()?)?;
        let mut rules = [None; MAX_RULES];
        let mut room = rules.iter_mut().filter(|_| family == Family::V4);
        for candidate in list {
            *room.next()? = Some(Rule::new(slot, chain, candidate)?);
        }
        Some(Self { rules, policy: Decision::policy(slot, chain) })
    }

    /// All that a shortcut asks of a packet. In IPv4, that is the first word of its key.
    #[inline(always)]
    pub fn addresses<B: Bytes + ?Sized>(packet: &B) -> Option<u64> {
        packet.load(12).map(u64::from_be_bytes)
    }

    /// Decides on the packet with these `addresses` within an allowance of `work`, and counts it.
    #[inline(always)]
    pub fn decide<S: Segments + ?Sized>(
        &self,
        segments: &S,
        host: &mut impl Host,
        addresses: u64,
        mut work: u32,
    ) -> Option<&Decision> {
        let mut decision = &self.policy;
        for rule in self.rules.iter().map_while(Option::as_ref) {
            let address = addresses.wrapping_shr(rule.shift.into()) as u32;
            let entry =
                Root::named(segments, rule.set)?.find(segments, &address, host, &mut work)?;
            if entry.is_some() != rule.negated {
                decision = &rule.decision;
                break;
            }
        }
        host.count(decision.by);
        Some(decision)
    }
}
