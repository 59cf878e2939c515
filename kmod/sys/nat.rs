// SPDX-License-Identifier: GPL-2.0

//! Network address translation.
//!
//! A rule only chooses how a new connection is translated. The kernel keeps that with the
//! connection, and rewrites all of its packets, so a reload does not disturb it.

use kernel::error::{to_result, Result};

use super::c;
use super::skb::Packet;
use crate::datapath::chain::Hook;
use crate::datapath::change::{NatKind, Translation};
use crate::datapath::packet::Family;

/// Has masqueraded connections ended when their interface goes down or loses its address.
///
/// The module holds it for as long as it is loaded. A ruleset cannot: it may be dropped along
/// with its namespace, under a lock that registering and unregistering take too.
pub(crate) struct Masquerading(());

impl Masquerading {
    pub(crate) fn new() -> Result<Self> {
        if cfg!(CONFIG_NF_NAT_MASQUERADE) {
            // SAFETY: It has no preconditions, and counts its users.
            to_result(unsafe { c::nf_nat_masquerade_inet_register_notifiers() })?;
        }
        Ok(Self(()))
    }
}

impl Drop for Masquerading {
    fn drop(&mut self) {
        if cfg!(CONFIG_NF_NAT_MASQUERADE) {
            // SAFETY: This undoes `new`.
            unsafe { c::nf_nat_masquerade_inet_unregister_notifiers() }
        }
    }
}

impl Packet<'_> {
    /// Which end of a connection is translated at its hook.
    fn translated_end(&self) -> c::nf_nat_manip_type {
        match u32::from(self.hook()) {
            c::NF_INET_PRE_ROUTING | c::NF_INET_LOCAL_OUT => c::NF_NAT_MANIP_DST,
            _ => c::NF_NAT_MANIP_SRC,
        }
    }

    /// Its connection, if that is new and its hook's end can still be given a translation.
    fn untranslated(&self) -> Option<*mut c::nf_conn> {
        // SAFETY: `skb` is valid by the invariant, and holds a reference to its connection.
        let connection = unsafe { c::tsfw_skb_untranslated_ct(self.skb(), self.translated_end()) };
        (!connection.is_null()).then_some(connection)
    }

    /// Whether there is nothing left for the NAT chains at its hook to decide.
    pub(crate) fn is_translated(&self) -> bool {
        self.untranslated().is_none()
    }

    /// Translates its connection. Returns `None` if that fails, or is not possible at its hook.
    pub(crate) fn translate(&mut self, translation: &Translation) -> Option<()> {
        let (kind, family, hook) = (translation.nat.kind, self.family(), self.hook());
        kind.hooks().iter().find(|&&allowed: &&Hook| allowed as u8 == hook)?;
        let (connection, range) = (self.untranslated()?, &range(translation, family));
        let (skb, out, hook) = (self.skb(), self.state().out, hook.into());
        // SAFETY: These are a hook's arguments. The hook suits the kind, so a packet that is
        // masqueraded has a route and an output device. The connection is new and untranslated.
        let verdict = unsafe {
            match (kind, family) {
                (NatKind::Snat | NatKind::Dnat, _) if cfg!(CONFIG_NF_NAT) => {
                    c::nf_nat_setup_info(connection, range, self.translated_end())
                }
                (NatKind::Masquerade, Family::V4) if cfg!(CONFIG_NF_NAT_MASQUERADE) => {
                    self.route_mtu()?;
                    c::nf_nat_masquerade_ipv4(skb, hook, range, out)
                }
                (NatKind::Masquerade, Family::V6) if cfg!(CONFIG_NF_NAT_MASQUERADE) => {
                    c::nf_nat_masquerade_ipv6(skb, range, out)
                }
                (NatKind::Redirect, Family::V4) if cfg!(CONFIG_NF_NAT_REDIRECT) => {
                    c::nf_nat_redirect_ipv4(skb, range, hook)
                }
                (NatKind::Redirect, Family::V6) if cfg!(CONFIG_NF_NAT_REDIRECT) => {
                    c::nf_nat_redirect_ipv6(skb, range, hook)
                }
                _ => c::NF_DROP,
            }
        };
        (verdict == c::NF_ACCEPT).then_some(())
    }
}

/// `translation` as the kernel takes it.
fn range(translation: &Translation, family: Family) -> c::nf_nat_range2 {
    let Translation { nat, mut addresses, mut ports } = *translation;
    // The kernel divides by the size of each range, which is 0 if it ends just before it starts.
    if family == Family::V4 {
        addresses = addresses.map(|address| address << 96);
    }
    addresses.sort_unstable();
    ports.sort_unstable();
    let [min_addr, max_addr] = addresses.map(|address| c::nf_inet_addr {
        all: [96, 64, 32, 0].map(|shift| ((address >> shift) as u32).to_be()),
    });
    let [min_proto, max_proto, base_proto] = [ports[0], ports[1], nat.base_port]
        .map(|port| c::nf_conntrack_man_proto { all: port.to_be() });
    let flags = nat.flags.into();
    c::nf_nat_range2 { flags, min_addr, max_addr, min_proto, max_proto, base_proto }
}
