// SPDX-License-Identifier: GPL-2.0

//! The connection tracking helpers that a ruleset assigns. They are held while it is attached.

use kernel::prelude::*;
use kernel::sync::Arc;

use crate::datapath::packet::Family;
use crate::datapath::tracking::Helper;
use crate::refusal::Refusal;
use crate::sys::connection::HelperRef;
use crate::sys::pernet::Net;
use crate::sys::{c, mem};

/// The kernel's helper for each family.
type Held = Arc<[Option<HelperRef>; 2]>;

/// Some helpers, each once.
#[derive(Default)]
pub(crate) struct Helpers(KVec<(Helper, Held)>);

impl Helpers {
    /// Holds all that are `wanted`, and shares those that `others` hold already. Letting go
    /// of one drops the packets that wait in queues, which a small change must not do.
    pub(crate) fn new<'a>(
        net: Net,
        wanted: impl Iterator<Item = Helper>,
        others: impl Iterator<Item = &'a Self> + Clone,
    ) -> Result<Self, Refusal> {
        let mut this = Self::default();
        for helper in wanted {
            if this.held(helper).is_none() {
                check_room(this.0.len())?;
                let shared = others.clone().find_map(|other| other.held(helper).cloned());
                let held = shared.map_or_else(|| hold(net, helper), Ok)?;
                this.0.push((helper, held), mem::gfp())?;
            }
        }
        Ok(this)
    }

    /// What the kernel has as `helper` for packets of `family`.
    pub(crate) fn get(&self, helper: Helper, family: Family) -> Option<&HelperRef> {
        self.held(helper)?[family as usize].as_ref()
    }

    fn held(&self, helper: Helper) -> Option<&Held> {
        self.0.iter().find(|(known, _)| *known == helper).map(|(_, held)| held)
    }
}

/// Refuses one more helper beside so many `others`, if that is too many.
pub(crate) fn check_room(others: usize) -> Result<(), Refusal> {
    let refusal = Refusal::too_big("more connection tracking helpers than TSFW_MAX_HELPERS");
    (others < c::TSFW_MAX_HELPERS as usize).then_some(()).ok_or(refusal)
}

fn hold(net: Net, Helper { name, protocol, families }: Helper) -> Result<Held, Refusal> {
    let held = Family::ALL.map(|family| {
        (families & family.bit() != 0).then(|| HelperRef::new(net, name, family, protocol))?
    });
    if held.iter().all(Option::is_none) {
        return Err(Refusal::new(c::EOPNOTSUPP, why_missing(name)));
    }
    Ok(Arc::new(held, mem::gfp())?)
}

fn why_missing(name: u128) -> &'static str {
    macro_rules! needs {
        ($option:literal) => {
            concat!("a helper needs CONFIG_NF_CONNTRACK_", $option, ", or another protocol")
        };
    }
    match name.to_be_bytes().split(|&byte| byte == 0 || byte == b'-').next().unwrap_or_default() {
        b"amanda" => needs!("AMANDA"),
        b"ftp" => needs!("FTP"),
        b"RAS" | b"Q.931" | b"H.245" => needs!("H323"),
        b"irc" => needs!("IRC"),
        b"netbios" => needs!("NETBIOS_NS"),
        b"pptp" => needs!("PPTP"),
        b"sane" => needs!("SANE"),
        b"sip" => needs!("SIP"),
        b"snmp" => needs!("SNMP"),
        b"tftp" => needs!("TFTP"),
        _ => "a rule assigns a connection tracking helper that this kernel does not know",
    }
}
