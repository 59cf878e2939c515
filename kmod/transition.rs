// SPDX-License-Identifier: GPL-2.0

//! Keeps the packets that this host sends from slipping between two rulesets.
//!
//! A sender can be preempted between two hooks, and miss the [switch](crate::sys::rcu).
//! Its packet would pass if the old ruleset drops it at the later hook and the new one
//! at the earlier. So for a while, sent packets must pass both rulesets:
//!
//! 1. The new ruleset is announced. A packet that sets out from now on meets it at every
//!    hook: in a dry run beside the old one, or for real after the switch.
//! 2. The senders that had set out before finish, under the old ruleset alone.
//! 3. The rulesets are switched.
//!
//! No hook comes or goes for this: whenever one goes, netfilter drops the packets that
//! wait in a queue to userspace.

use crate::datapath::host::{Bucket, Host, Position, Trace};
use crate::datapath::key::{Fact, Key};
use crate::datapath::walk::Fate;
use crate::filter::{self, Kernel};
use crate::firewall::Live;
use crate::routes::Stop;
use crate::sys::netfilter::Point;
use crate::sys::{rcu, sched};

/// How to wait for the second step, if packets could slip between `old` and `new`.
pub(crate) fn wait_for_senders(old: &Live, new: &Live) -> Option<fn()> {
    let any_pair = |differ: fn(Point, Point) -> bool| {
        outbound(old).any(|a| outbound(new).any(|b| a.family == b.family && differ(a, b)))
    };
    // Whether a packet is tracked would be up to one ruleset, and the other could misjudge it.
    let untracks = |live: &Live| live.ruleset.segments.iter().any(|it| it.needs.untracks);
    if !sched::preempts() || !any_pair(|a, b| a != b) || untracks(old) || untracks(new) {
        return None;
    }
    // All priorities of a hook run in one read-side section, but two hooks need not.
    Some(if any_pair(|a, b| a.hook != b.hook) { rcu::synchronize_tasks } else { rcu::synchronize })
}

/// The points of `live` that a sender's own task can come to.
fn outbound(live: &Live) -> impl Iterator<Item = Point> + '_ {
    live.attachment.routes.points().filter(|point| point.is_outbound())
}

/// Whether the packet may go on as far as the announced ruleset goes, which is that of `kernel`.
///
/// A packet that it stops is counted and reported there. The others leave no trace in it.
#[cold]
pub(crate) fn admits(kernel: Kernel<'_>, route: usize) -> bool {
    let stops = kernel.live.attachment.routes.stops(route).unwrap_or_default();
    let mut dry_run = DryRun(kernel);
    stops.iter().all(|stop| dry_run.may_pass(stop)) || dry_run.0.all_accept(stops)
}

/// A host that counts, logs and remembers nothing.
///
/// It has no `recent` tables, which are too large to copy. A walk that needs one ends there.
struct DryRun<'a>(Kernel<'a>);

impl DryRun<'_> {
    /// Whether the chain would accept the packet, or else that cannot be foreseen.
    fn may_pass(&mut self, stop: &Stop) -> bool {
        let (ruleset, mut key) = (&self.0.live.ruleset, Key::default());
        let decision = filter::parse(&self.0.packet, stop, &mut key)
            .and_then(|()| ruleset.walk(self, &mut key, stop.slot));
        decision.is_none_or(|decision| decision.fate == Fate::Accept)
    }
}

impl Trace for DryRun<'_> {}

impl Host for DryRun<'_> {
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

    fn draw(&mut self, bucket: Bucket, draw: impl Fn(u64, u64) -> Option<u64>) -> Option<bool> {
        Some(self.0.live.ruleset.bucket(bucket)?.copy().draw(draw))
    }
}
