// SPDX-License-Identifier: GPL-2.0

//! Keeps the packets that this host sends from slipping between two rulesets.
//!
//! A sender can be preempted between two hooks, and miss the [switch](crate::sys::rcu).
//! Its packet would pass if the old ruleset drops it at the later hook and the new one
//! at the earlier. So for a while, guards hold packets to the new ruleset as well:
//!
//! 1. The guards are registered. A packet that sets out from now on meets the new
//!    ruleset at every hook, be it through a guard or after the switch.
//! 2. The senders that had set out before finish, under the old ruleset alone.
//! 3. The rulesets are switched, and the guards go.
//!
//! Guards are hooks of their own, so packets pay nothing for them at other times.

use kernel::prelude::*;

use crate::datapath::chain;
use crate::datapath::host::{Host, Position, State, Trace};
use crate::datapath::key::{Fact, Key};
use crate::datapath::limit;
use crate::datapath::packet;
use crate::datapath::walk::{Fate, Walk};
use crate::filter::Kernel;
use crate::firewall::Live;
use crate::routes::Stop;
use crate::sys::cpu::Cpu;
use crate::sys::netfilter::{Filter, Hook, Point};
use crate::sys::pernet::Net;
use crate::sys::skb::Packet;
use crate::sys::{mem, rcu, sched};

/// Takes the first two steps from `old` to `new`, if packets could slip. Returns the guards.
pub(crate) fn begin<'a>(net: Net, old: &Live, new: &'a Live) -> Result<KVec<Hook<Guard<'a>>>> {
    let any_pair = |differ: fn(Point, Point) -> bool| {
        outbound(old).any(|(_, a)| outbound(new).any(|(_, b)| a.family == b.family && differ(a, b)))
    };
    // Whether a packet is tracked would be up to one ruleset, and the other could misjudge it.
    let untracks = |live: &Live| live.ruleset.segments.iter().any(|it| it.needs.untracks);
    let mut guards = KVec::new();
    if !sched::preempts() || !any_pair(|a, b| a != b) || untracks(old) || untracks(new) {
        return Ok(guards);
    }
    for (route, point) in outbound(new) {
        guards.push(Hook::register(net, point, Guard { live: new, route })?, mem::gfp())?;
    }
    // All priorities of a hook run in one read-side section, but two hooks need not.
    if any_pair(|a, b| a.hook != b.hook) {
        rcu::synchronize_tasks();
    } else {
        rcu::synchronize();
    }
    Ok(guards)
}

/// The routes of `live` that a sender's own task can run.
fn outbound(live: &Live) -> impl Iterator<Item = (usize, Point)> + '_ {
    let hooks = [chain::Hook::Output, chain::Hook::Postrouting].map(|hook| hook as u8);
    live.attachment.routes.points().filter(move |(_, point)| hooks.contains(&point.hook))
}

/// Stops the packets that a route of the coming ruleset would, and leaves no trace of the others.
pub(crate) struct Guard<'a> {
    live: &'a Live,
    route: usize,
}

impl Filter for Guard<'_> {
    fn accepts(&self, packet: Packet<'_>, cpu: &Cpu) -> bool {
        let mut rehearsal = Rehearsal(Kernel { packet, cpu, live: self.live });
        let stops = self.live.attachment.routes.stops(self.route).unwrap_or_default();
        stops.iter().all(|stop| rehearsal.fate(stop).is_none_or(|fate| fate == Fate::Accept))
            || rehearsal.0.follow(self.route)
    }
}

/// A host that counts, logs and remembers nothing.
struct Rehearsal<'a>(Kernel<'a>);

impl Rehearsal<'_> {
    /// `None` if it cannot be foreseen.
    fn fate(&mut self, stop: &Stop) -> Option<Fate> {
        let (mut key, ruleset) = (Key::default(), &self.0.live.ruleset);
        packet::parse(&self.0.packet, self.0.packet.family(), stop.skip_auth, &mut key)?;
        let mut walk = Walk::new(ruleset, self, &mut key).within(ruleset.allowance);
        Some(walk.decide(stop.slot)?.fate)
    }
}

impl Trace for Rehearsal<'_> {}

impl Host for Rehearsal<'_> {
    fn fetch(&mut self, fact: Fact, key: &mut Key) {
        self.0.fetch(fact, key);
    }

    fn count(&mut self, _position: Position) {}

    fn now(&mut self) -> u64 {
        self.0.now()
    }

    fn size(&self) -> u32 {
        self.0.size()
    }

    fn copy(&self, offset: u32, bytes: &mut [u8]) -> Option<()> {
        self.0.copy(offset, bytes)
    }

    fn forwarded(&self) -> bool {
        self.0.forwarded()
    }

    /// Works on a copy of a token bucket. A `recent` table is too large, and ends the walk.
    fn state(
        &mut self,
        state: State,
        work: impl FnOnce(&mut [u64], u64) -> Option<bool>,
    ) -> Option<bool> {
        self.0
            .state(state, |words, now| work(&mut <[u64; limit::WORDS]>::try_from(words).ok()?, now))
    }
}
