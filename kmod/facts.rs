// SPDX-License-Identifier: GPL-2.0

//! Fills the lanes of the key that do not come from the packet's bytes.
//!
//! Each [`Fact`] means what it means in nftables.

use crate::datapath::key::{self, Fact, Key, Lane, Words};
use crate::datapath::packet::Family;
use crate::sys::c;
use crate::sys::device::Device;
use crate::sys::route::Routing;
use crate::sys::skb::Packet;

#[inline(always)]
pub(crate) fn fetch(packet: &Packet<'_>, fact: Fact, key: &mut Key) {
    let (source, destination) = ([&key::SADDR, &key::DADDR], [&key::DADDR, &key::SADDR]);
    let mut address_type = |lane, [own, peer]: [&[Lane; 4]; 2], routing| {
        key.set(lane, packet.address_type(key.get_wide(own), key.get_wide(peer), routing))
    };
    match fact {
        Fact::SaddrType => address_type(key::SADDR_TYPE, source, Routing::OfPacket),
        Fact::DaddrType => address_type(key::DADDR_TYPE, destination, Routing::OfPacket),
        Fact::SaddrMainType => address_type(key::SADDR_MAIN_TYPE, source, Routing::Main),
        Fact::DaddrMainType => address_type(key::DADDR_MAIN_TYPE, destination, Routing::Main),
        Fact::CtState => key.set(key::CT_STATE, packet.ct_state() as u32),
        Fact::Iif => key.set_wide(&key::IIF, u128::from_be_bytes(Device::name(packet.input()))),
        Fact::Oif => key.set_wide(&key::OIF, u128::from_be_bytes(Device::name(packet.output()))),
        Fact::Ether => {
            if let Some(&[d0, d1, d2, d3, d4, d5, s0, s1, s2, s3, s4, s5, ..]) = packet.ethernet() {
                key.set(key::HAS_ETHER, 1);
                key.set_wide(&key::ETHER_SADDR, number([s0, s1, s2, s3, s4, s5]));
                key.set_wide(&key::ETHER_DADDR, number([d0, d1, d2, d3, d4, d5]));
            }
        }
        Fact::Mark => key.set(key::MARK, packet.mark()),
        Fact::PktType => key.set(key::PKTTYPE, packet_type(packet, key)),
        Fact::CtEntry => {
            if let Some((status, mark)) = packet.ct_entry() {
                key.set(key::HAS_CT, 1);
                key.set(key::CT_STATUS, status);
                key.set(key::CT_MARK, mark);
            }
        }
        Fact::Owner => {
            let (uid, gid) = packet.owner().unwrap_or((key::NO_OWNER, key::NO_OWNER));
            key.set(key::UID, uid);
            key.set(key::GID, gid);
        }
    }
}

/// A copy that the stack loops back counts as what it was sent as.
fn packet_type(packet: &Packet<'_>, key: &Key) -> u32 {
    let is_class_d = key.get(key::DADDR[0]) >> 28 == 0xe;
    match packet.pkt_type() {
        c::PACKET_LOOPBACK if is_class_d || packet.family() == Family::V6 => c::PACKET_MULTICAST,
        c::PACKET_LOOPBACK => c::PACKET_BROADCAST,
        other => other,
    }
}

/// An Ethernet address as a number.
fn number([a, b, c, d, e, f]: [u8; 6]) -> u128 {
    u64::from_be_bytes([0, 0, a, b, c, d, e, f]).into()
}
