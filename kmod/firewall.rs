// SPDX-License-Identifier: GPL-2.0

//! A namespace's live ruleset, and its replacement.

use kernel::alloc::AllocError;
use kernel::prelude::*;

use crate::datapath::chain::Chain;
use crate::datapath::key::{Fact, IPV6, RUNT};
use crate::datapath::packet::Family;
use crate::filter::Gate;
use crate::refusal::Refusal;
use crate::routes::Routes;
use crate::ruleset::Ruleset;
use crate::sys::conntrack::Tracking;
use crate::sys::mem;
use crate::sys::netfilter::Hook;
use crate::sys::pernet::Net;
use crate::sys::rcu::Publisher;
use crate::upload::Upload;

/// A ruleset with all that it needs from the network stack.
pub(crate) struct Live {
    pub(crate) generation: u64,
    pub(crate) ruleset: Ruleset,
    pub(crate) routes: Routes,
    _tracking: [Option<Tracking>; 2],
}

/// The firewall of one namespace.
pub(crate) struct Firewall {
    net: Net,
    live: Publisher<Live>,
    /// It outlasts a flush, so that no generation is used twice.
    last_generation: u64,
}

impl Firewall {
    pub(crate) fn new(net: Net) -> Result<Self, AllocError> {
        Ok(Self { net, live: Publisher::new()?, last_generation: 0 })
    }

    pub(crate) fn live(&self) -> Option<&Live> {
        self.live.get()
    }

    /// The live ruleset, provided that it is of `generation`. There is none in generation 0.
    pub(crate) fn at(&self, generation: u64) -> Result<Option<&Ruleset>, Refusal> {
        if self.live().map_or(0, |live| live.generation) != generation {
            return Err(Refusal::STALE);
        }
        Ok(self.live().map(|live| &live.ruleset))
    }

    /// Makes `upload` the live ruleset, and returns its generation.
    pub(crate) fn commit(&mut self, upload: &Upload) -> Result<u64, Refusal> {
        let base = upload.base.map_or(Ok(None), |generation| self.at(generation))?;
        let ruleset = Ruleset::new(upload.finished()?, base)?;
        let heirs = self.live().map(|old| ruleset.heirs(&old.ruleset)).transpose()?;
        let new = self.attach(ruleset)?;

        // Nothing can fail from here on. The new hooks are in place before the
        // switch, and the old ones go after it, when `old` is dropped.
        self.last_generation = new.generation;
        let old = self.live.replace(Some(new));
        if let (Some(old), Some(new), Some(heirs)) = (old, self.live(), heirs) {
            new.ruleset.inherit(&old.ruleset, &heirs);
        }
        Ok(self.last_generation)
    }

    pub(crate) fn flush(&mut self) {
        self.live.replace(None);
    }

    /// Readies the stack for `ruleset`. No packet is led to it yet.
    fn attach(&self, ruleset: Ruleset) -> Result<KBox<Live>, Refusal> {
        let routes = Routes::new(&ruleset, self.live().map(|old| &old.routes), |point, route| {
            Hook::register(self.net, point, Gate { live: self.live.reader(), route })
        })?;
        let track = |family| {
            let mut chains = ruleset.segments.iter().filter_map(|segment| segment.as_chain());
            let needed = routes.carry(family) && chains.any(|chain| is_stateful(chain, family));
            let tracking = needed.then(|| Tracking::new(self.net, family)).transpose();
            tracking.map_err(|error| Refusal::failed(error, "connections cannot be tracked"))
        };
        let _tracking = [track(Family::V4)?, track(Family::V6)?];
        let live = Live { generation: self.last_generation + 1, ruleset, routes, _tracking };
        Ok(KBox::new(live, mem::gfp())?)
    }
}

/// Whether `chain` asks about connections, and has rules for packets of `family`.
fn is_stateful(chain: Chain<'_>, family: Family) -> bool {
    let whole = IPV6.place((family == Family::V6).into());
    let has_rules = |class| chain.partitions(class as u32).is_some_and(|all| all.size() != 0);
    chain.header().all_facts & Fact::CONNTRACK != 0
        && (has_rules(whole) || has_rules(whole | RUNT.place(1)))
}
