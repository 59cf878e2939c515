// SPDX-License-Identifier: GPL-2.0

//! tsfw: a firewall whose cost per packet hardly depends on the number of rules.
//!
//! `tsctl` compiles rules into [segments](segment) and sends them by [netlink].
//! They gather in an [upload], which the namespace's [firewall] turns into its
//! live [ruleset]. Its [attachment] leads packets along its [routes], where the
//! [filter] runs the [datapath] on each, with the rules' [state] and [counters],
//! and reports [events]. A [transition] covers the moment of a reload, and a [quota]
//! bounds what a container takes.
//!
//! [`sys`] wraps the kernel's C interfaces. Everything else is safe Rust.

mod attachment;
mod counters;
#[allow(dead_code, unreachable_pub, reason = "tsctl uses the rest")]
mod datapath;
mod events;
mod filter;
mod firewall;
mod netlink;
mod quota;
mod refusal;
mod routes;
mod ruleset;
mod segment;
mod state;
mod sys;
mod transition;
mod turns;
mod upload;

use kernel::prelude::*;

use crate::netlink::Namespace;
use crate::sys::genl;

module! {
    type: Tsfw,
    name: "tsfw",
    description: "Tuple space firewall",
    license: "GPL v2",
}

struct Tsfw {
    _service: genl::Registration<Namespace>,
}

impl kernel::Module for Tsfw {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        Ok(Self { _service: genl::Registration::new()? })
    }
}
