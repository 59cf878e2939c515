// SPDX-License-Identifier: GPL-2.0

//! What the routing tables say about a packet.

use core::ptr;

use kernel::error::{to_result, Result};

use super::c;
use super::skb::Packet;
use crate::datapath::packet::Family;

/// Which routes tell the type of an address.
#[derive(Clone, Copy)]
pub(crate) enum Routing {
    /// Those that the packet itself would take, which may be a VRF's. nftables asks these.
    OfPacket,
    /// Those for the address alone, outside any VRF. iptables asks these.
    Main,
}

/// An IPv4 address as the kernel takes it. In the key, it is the top 32 bits of an address.
fn ipv4(address: u128) -> u32 {
    ((address >> 96) as u32).to_be()
}

impl Packet<'_> {
    /// The `RTN_*` type of one of its addresses, given the other.
    pub(crate) fn address_type(&self, address: u128, peer: u128, routing: Routing) -> u32 {
        let (device, peer) = match routing {
            // SAFETY: `skb` is valid by the invariant.
            Routing::OfPacket => (unsafe { c::tsfw_skb_dev(self.skb()) }, peer),
            Routing::Main => (ptr::null(), 0),
        };
        let (net, v6, peer) = (self.net(), address.to_be_bytes(), peer.to_be_bytes());
        // SAFETY: The device is null or valid under RCU, as the namespace is. Both arrays
        // have 16 bytes.
        unsafe {
            match self.family() {
                Family::V4 => c::inet_addr_type_dev_table(net, device, ipv4(address)),
                Family::V6 => c::tsfw_inet6_addr_type(net, device, v6.as_ptr(), peer.as_ptr()),
            }
        }
    }

    /// The MTU of its route, once it has been given one.
    pub(crate) fn route_mtu(&self) -> Option<u32> {
        // SAFETY: `skb` is valid by the invariant.
        Some(unsafe { c::tsfw_skb_dst_mtu(self.skb()) }).filter(|&mtu| mtu != 0)
    }

    /// The MTU of the route to `address`, which is of its family, if there is one.
    pub(crate) fn mtu_to(&self, address: u128) -> Option<u32> {
        // SAFETY: The namespace is valid under RCU, and the array has 16 bytes.
        let mtu = unsafe {
            match self.family() {
                Family::V4 => c::tsfw_ip_route_mtu(self.net(), ipv4(address)),
                Family::V6 => c::tsfw_ip6_route_mtu(self.net(), address.to_be_bytes().as_ptr()),
            }
        };
        (mtu != 0).then_some(mtu)
    }

    /// Chooses its route again. Only a packet at the output hook has one that can be changed.
    pub(crate) fn reroute(&mut self) -> Result {
        let (skb, &c::nf_hook_state { net, sk, hook, .. }) = (self.skb(), self.state());
        if u32::from(hook) != c::NF_INET_LOCAL_OUT {
            return Ok(());
        }
        // SAFETY: These are the arguments of the output hook, which may change the packet.
        to_result(unsafe {
            match self.family() {
                Family::V4 => c::ip_route_me_harder(net, sk, skb, c::RTN_UNSPEC),
                Family::V6 => c::tsfw_nf_ip6_route_me_harder(net, sk, skb),
            }
        })
    }
}
