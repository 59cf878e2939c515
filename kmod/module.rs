// SPDX-License-Identifier: GPL-2.0

//! tsfw: a firewall whose cost per packet hardly depends on the number of rules.
//!
//! `tsctl` compiles rules into [segments](segment) and sends them by [netlink].
//! They gather in an [upload], which the namespace's [firewall] turns into its
//! live [ruleset]. That attaches to netfilter along its [routes], where the
//! [filter] runs the [datapath] on each packet and bumps the [counters].
//!
//! [`sys`] wraps the kernel's C interfaces. Everything else is safe Rust.

mod counters;
#[allow(dead_code, unreachable_pub, reason = "tsctl uses the rest")]
mod datapath;
mod filter;
mod firewall;
mod netlink;
mod refusal;
mod routes;
mod ruleset;
mod segment;
mod sys;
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
