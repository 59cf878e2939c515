//! A packet's path through the base chains of its hooks.

use std::cell::Cell;
use std::cmp::Reverse;
use std::time::Duration;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_datapath::chain::{Base, Chain};
use tsfw_datapath::host::{Detached, Trace};
use tsfw_datapath::key::{Fact, Key};
use tsfw_datapath::walk::{allowance, Decision, Fate, Walk};
use tsfw_image::{Catalog, Image};
use tsfw_model::{Family, Field, Hook, Range};

use super::host::{Memory, Offline, Tracking};
use super::legend::{verdict_name, Legend};
use super::packet::{Assumptions, Packet};

/// The priorities at which netfilter reassembles fragments and tracks connections.
const DEFRAG: i32 = -400;
const CONNTRACK: i32 = -200;

/// An observer of a whole path.
pub trait Witness: Trace {
    /// Called when a base chain has decided, with all that it learnt of the packet.
    fn decided(&mut self, _hook: Hook, _decision: Decision, _key: &Key) {}
}

impl Witness for Detached {}

/// The end of a path.
pub struct Outcome {
    /// What stopped the packet. If nothing did, the last rule that accepted it, or else
    /// the last policy. `None` if it met no chain.
    pub decision: Option<Decision>,
    /// The packet as that chain saw it.
    pub key: Key,
    /// Whether connection tracking has seen it.
    pub tracked: bool,
}

impl Outcome {
    pub fn verdict(&self) -> &'static str {
        verdict_name(self.decision.map_or(Fate::Accept, |decision| decision.fate))
    }

    pub fn passes(&self) -> bool {
        self.decision.is_none_or(|decision| decision.fate == Fate::Accept)
    }
}

/// A ruleset, attached to hooks as the kernel would attach it.
pub struct Firewall<'a> {
    pub image: &'a Image,
    pub catalog: Catalog,
    /// The ruleset's clock when the trial starts.
    clock: Duration,
    /// The base chains and their slots, in the order that they run.
    stops: Vec<(Base, u32)>,
    /// The [families](Family::bit) for which some rule switches connection tracking on.
    tracked: u8,
}

impl<'a> Firewall<'a> {
    pub fn new(image: &'a Image, clock: Duration) -> Result<Self> {
        let chains = (0..).zip(&image.segments);
        let headers = chains.filter_map(|(slot, bytes)| Some((Chain::new(bytes)?.header(), slot)));
        let stateful = headers.clone().filter(|(it, _)| it.all_facts & Fact::CONNTRACK != 0);
        let tracked = stateful.fold(0, |all, (header, _)| all | header.families);
        let mut stops: Vec<_> = headers.map(|(header, slot)| (header.base, slot)).collect();
        stops.retain(|(base, _)| base.families != 0);
        stops.sort_by_key(|&(base, slot)| (base.priority, Reverse(slot)));
        Ok(Self { image, catalog: image.catalog()?, clock, stops, tracked })
    }

    /// What names the rules and entries of its outcomes.
    pub fn legend(&self) -> Legend {
        Legend::new(self.catalog.clone(), self.clock)
    }

    /// Takes `packet` along its way, and adds what that took for granted to `assumptions`.
    pub fn judge(
        &self,
        packet: &Packet,
        memory: &mut Memory,
        assumptions: &mut Assumptions,
        witness: &mut impl Witness,
    ) -> Result<Outcome> {
        let clock = self.clock.saturating_add(packet.time).as_nanos() as u64;
        let mut host = Offline {
            packet,
            data: &packet.data,
            searched: Cell::new(false),
            hook: Hook::default(),
            tracking: Tracking::NotYet,
            clock,
            memory,
            assumptions,
            witness,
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
                walk.within(allowance(self.stops.len())).decide(slot).ok_or_else(gave_up)?;
            host.witness.decided(hook, decision, &key);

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
        self.judge(packet, &mut Memory::default(), &mut Assumptions::default(), &mut Detached)
    }

    fn route(&self, packet: &Packet) -> impl Iterator<Item = (Hook, Base, u32)> {
        let family = packet.data.family.bit();
        packet.way.hooks().iter().flat_map(move |&hook| {
            let here = move |base: &Base| base.hook == hook as u8 && base.families & family != 0;
            let stops = self.stops.iter().filter(move |(base, _)| here(base));
            stops.map(move |&(base, slot)| (hook, base, slot))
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

/// Whether connection tracking comes before a chain. What is looped back met it on its way out.
fn has_met_conntrack(packet: &Packet, hook: Hook, base: Base) -> bool {
    let looped = || {
        let (lo, iif) = Range::interface("lo", false).zip(packet.known(Field::Iif))?;
        lo.contains(iif.value).then_some(())
    };
    base.priority > CONNTRACK
        || hook != packet.way.hooks()[0]
        || hook == Hook::Prerouting && looped().is_some()
}

fn gave_up() -> Diagnostic {
    Diagnostic::new("the lookup exceeded its bound on work, so the kernel would drop this packet")
        .help("look for chains that jump to each other many times over")
}
