//! A packet's path through the base chains of its hooks.

use std::cell::Cell;
use std::cmp::Reverse;
use std::time::Duration;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_datapath::chain::{Base, Chain};
use tsfw_datapath::host::Detached;
use tsfw_datapath::key::{Fact, Key};
use tsfw_datapath::walk::{allowance, Decision, Fate, Walk};
use tsfw_image::{Catalog, Image};
use tsfw_model::{Family, Field, Hook, Range};

use super::host::{Memory, Observer, Offline, Tracking};
use super::outcome::Outcome;
use super::packet::{Assumptions, Packet};
use super::source_map::SourceMap;

/// The priorities at which netfilter reassembles fragments and tracks connections.
const DEFRAG: i32 = -400;
const CONNTRACK: i32 = -200;

/// A ruleset, attached to hooks as the kernel would attach it.
pub struct Firewall<'a> {
    pub image: &'a Image,
    pub catalog: Catalog,
    /// The ruleset's clock when the simulation starts.
    clock: Duration,
    /// The base chains and their slots, in the order that they run.
    base_chains: Vec<(Base, u32)>,
    /// The [families](Family::bit) for which some rule switches connection tracking on.
    tracked: u8,
}

impl<'a> Firewall<'a> {
    pub fn new(image: &'a Image, clock: Duration) -> Result<Self> {
        let chains = (0..).zip(&image.segments);
        let headers = chains.filter_map(|(slot, bytes)| Some((Chain::new(bytes)?.header(), slot)));
        let stateful = headers.clone().filter(|(it, _)| it.all_facts & Fact::CONNTRACK != 0);
        let tracked = stateful.fold(0, |all, (header, _)| all | header.families);
        let mut base_chains: Vec<_> = headers.map(|(header, slot)| (header.base, slot)).collect();
        base_chains.retain(|(base, _)| base.families != 0);
        base_chains.sort_by_key(|&(base, slot)| (base.priority, Reverse(slot)));
        Ok(Self { image, catalog: image.catalog()?, clock, base_chains, tracked })
    }

    /// A map from its outcomes to the rules and set entries that caused them.
    pub fn source_map(&self) -> SourceMap {
        SourceMap::new(self.catalog.clone(), self.clock)
    }

    /// Runs `packet` through its hooks, and adds what had to be assumed to `assumptions`.
    pub fn evaluate(
        &self,
        packet: &Packet,
        memory: &mut Memory,
        assumptions: &mut Assumptions,
        observer: &mut impl Observer,
    ) -> Result<Outcome> {
        let clock = self.clock.saturating_add(packet.time).as_nanos() as u64;
        let mut host = Offline {
            packet,
            data: &packet.data,
            searched: Cell::new(false),
            hook: Hook::default(),
            tracking: Tracking::NotYet,
            written: Default::default(),
            clock,
            memory,
            assumptions,
            observer,
        };
        let mut outcome = Outcome { decision: None, key: Key::default(), tracked: true };
        for (hook, base, slot) in self.route(packet) {
            host.hook = hook;
            if host.tracking == Tracking::NotYet && has_met_conntrack(packet, hook, base) {
                host.tracking = Tracking::Done;
            }
            let whole = self.is_reassembled(packet.data.family, hook, base);
            host.data = if whole { packet.reassembled() } else { &packet.data };
            let mut key = host.data.key(base.skip_auth).ok_or_else(gave_up)?;
            let walk = Walk::new(&self.image.segments[..], &mut host, &mut key);
            let decision =
                walk.within(allowance(self.base_chains.len())).decide(slot).ok_or_else(gave_up)?;
            host.observer.decided(hook, decision, &key);

            let says_more = |earlier| self.is_policy(earlier) || !self.is_policy(decision);
            if decision.fate != Fate::Accept || outcome.decision.is_none_or(says_more) {
                (outcome.decision, outcome.key) = (Some(decision), key);
            }
            if decision.fate != Fate::Accept {
                break;
            }
        }
        if host.searched.get() {
            host.assume("any payload that was not given is zeros");
        }
        outcome.tracked = host.tracking != Tracking::Exempt;
        Ok(outcome)
    }

    /// The outcome for a packet that no other came before.
    pub fn outcome(&self, packet: &Packet) -> Result<Outcome> {
        self.evaluate(packet, &mut Memory::default(), &mut Assumptions::default(), &mut Detached)
    }

    fn route(&self, packet: &Packet) -> impl Iterator<Item = (Hook, Base, u32)> {
        let family = packet.data.family.bit();
        packet.direction.hooks().iter().flat_map(move |&hook| {
            let here = move |base: &Base| base.hook == hook as u8 && base.families & family != 0;
            let base_chains = self.base_chains.iter().filter(move |(base, _)| here(base));
            base_chains.map(move |&(base, slot)| (hook, base, slot))
        })
    }

    pub fn is_policy(&self, Decision { by, .. }: Decision) -> bool {
        self.catalog.chain_at(by.slot).is_some_and(|chain| self.catalog.policy(chain) == by)
    }

    /// Whether a chain sees whole datagrams rather than their fragments.
    fn is_reassembled(&self, family: Family, hook: Hook, base: Base) -> bool {
        let tracks = self.tracked & family.bit() != 0;
        match hook {
            Hook::Prerouting => tracks && base.priority > DEFRAG,
            Hook::Input => tracks || family == Family::V4,
            Hook::Forward | Hook::Postrouting => tracks,
            Hook::Output => true,
        }
    }
}

/// Whether connection tracking comes before a chain. A looped-back packet was tracked on its way out.
fn has_met_conntrack(packet: &Packet, hook: Hook, base: Base) -> bool {
    let looped = || {
        let (lo, iif) = Range::interface("lo", false).zip(packet.known(Field::Iif))?;
        lo.contains(iif.value).then_some(())
    };
    base.priority > CONNTRACK
        || hook != packet.direction.hooks()[0]
        || hook == Hook::Prerouting && looped().is_some()
}

fn gave_up() -> Diagnostic {
    Diagnostic::new("the lookup exceeded its bound on work, so the kernel would drop this packet")
        .help("look for chains that jump to each other many times over")
}
