// SPDX-License-Identifier: GPL-2.0

//! What a ruleset needs from the network stack: hooks, connection tracking and loggers.

use crate::datapath::chain::Chain;
use crate::datapath::key::Fact;
use crate::datapath::packet::Family;
use crate::filter::Gate;
use crate::firewall::Live;
use crate::refusal::Refusal;
use crate::routes::Routes;
use crate::ruleset::Ruleset;
use crate::sys::c;
use crate::sys::conntrack::Tracking;
use crate::sys::log::{Logger, Sink};
use crate::sys::module::ModuleRef;
use crate::sys::netfilter::Hook;
use crate::sys::pernet::Net;
use crate::sys::rcu::Publisher;

/// A ruleset's hold on the stack. Dropping it lets go.
pub(crate) struct Attachment {
    pub(crate) routes: Routes,
    _services: [Services; 2],
    /// Unloading the module would take the rules away, and leave the host open.
    _module: Option<ModuleRef>,
}

/// What the packets of one family need.
#[derive(Default)]
struct Services {
    _tracking: Option<Tracking>,
    _loggers: [Option<Logger>; 2],
}

impl Attachment {
    pub(crate) fn none() -> Self {
        Self { routes: Routes::none(), _services: Default::default(), _module: None }
    }

    /// Readies the stack for `ruleset`, beside the `others` that are attached.
    /// No packet is led to it until it is `live`.
    pub(crate) fn new<'a>(
        net: Net,
        ruleset: &Ruleset,
        others: impl Iterator<Item = &'a Routes>,
        live: &Publisher<Live>,
    ) -> Result<Self, Refusal> {
        let module = ModuleRef::new().ok_or(Refusal::new(c::EBUSY, "the module is unloading"))?;
        let routes = Routes::new(ruleset, others, |point, route| {
            Hook::register(net, point, Gate { live: live.reader(), route })
        })?;
        let mut services: [Services; 2] = Default::default();
        for family in Family::ALL.into_iter().filter(|&family| routes.carry(family)) {
            services[family as usize] = Services::new(net, ruleset, family)?;
        }
        Ok(Self { routes, _services: services, _module: Some(module) })
    }
}

impl Services {
    fn new(net: Net, ruleset: &Ruleset, family: Family) -> Result<Self, Refusal> {
        let segments = || ruleset.segments.iter();
        let tracks = segments().filter_map(|it| it.as_chain()).any(|it| is_stateful(it, family));
        let tracking = tracks.then(|| Tracking::new(net, family)).transpose();
        let logger = |sink, absent| {
            let logs = segments().any(|segment| segment.needs.logs(sink));
            let logger = logs.then(|| Logger::new(family, sink)).transpose();
            logger.map_err(|error| Refusal::failed(error, absent))
        };
        Ok(Self {
            _tracking: tracking
                .map_err(|error| Refusal::failed(error, "connections cannot be tracked"))?,
            _loggers: [
                logger(Sink::Syslog, "logging needs the module nf_log_syslog")?,
                logger(Sink::Group, "logging to a group needs the module nfnetlink_log")?,
            ],
        })
    }
}

/// Whether `chain` asks about connections, and is in a table for packets of `family`.
fn is_stateful(chain: Chain<'_>, family: Family) -> bool {
    let header = chain.header();
    header.all_facts & Fact::CONNTRACK != 0 && header.families & family.bit() != 0
}
