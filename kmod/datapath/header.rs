// SPDX-License-Identifier: MIT OR GPL-2.0

//! Header fields that are not in the key, and how to find them in a packet.
//!
//! The key has only what many rules ask for. Any other field is read from the packet by
//! the rule that names it, so a ruleset without such a rule pays nothing for it.

use super::key::{self, Key, Words};
use super::packet::{self, Bytes, Family, FRAGMENT_OFFSET};
use super::wire::{numbered, record, Record};

/// The size of a TCP or an IPv4 header with no options.
const BARE_HEADER: u32 = 20;

/// The kind of the TCP option that has the maximum segment size.
pub const TCP_OPTION_MSS: u8 = 2;

numbered! {
    /// What the offset of a field counts from. Images store these by position.
    pub enum Layer {
        /// The IP header.
        Network,
        /// The transport header, which a later fragment lacks.
        Transport,
        /// What follows a TCP, UDP or GRE header, or the inner packet of IP in IP.
        Payload,
        /// The Ethernet header that the packet came in with.
        Link,
        /// The first TCP option of some kind.
        TcpOption,
        /// The first IPv4 option of some kind.
        Ipv4Option,
        /// The first IPv6 extension header of some kind.
        Extension,
        /// Like [`Layer::TcpOption`], but a field that the packet lacks is 0.
        TcpOptionOrZeros,
    }
}

record! {
    /// Some bits of a header. With no bits, it is 1 if the packet has that header, and 0 if not.
    #[derive(PartialOrd, Ord)]
    pub struct HeaderField {
        /// Which header.
        pub layer: Layer,
        /// The kind of the option or the extension header. Otherwise 0.
        pub kind: u8,
        /// How many bits of the header come before it.
        pub offset: u16,
        /// How many it has. They must lie within sixteen bytes.
        pub bits: u8,
    }
}

/// Some bytes of a packet: a header or an option. A header may reach to the packet's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The offset of the first, from the IP header.
    pub start: u32,
    /// The offset after the last.
    pub end: u32,
}

impl HeaderField {
    /// The offset of the first byte that it lies in, and how many it lies in.
    pub fn bytes(self) -> (u32, usize) {
        let end = usize::from(self.offset % 8).wrapping_add(self.bits.into());
        (u32::from(self.offset / 8), end.div_ceil(8))
    }

    /// Its value among those [`bytes`](Self::bytes).
    pub fn extract(self, bytes: &[u8]) -> u128 {
        let whole = bytes.iter().fold(0, |whole: u128, &byte| whole << 8 | u128::from(byte));
        let behind = u32::from(self.offset).wrapping_add(self.bits.into()).wrapping_neg() % 8;
        whole.wrapping_shr(behind) & u128::MAX.wrapping_shr(128u32.wrapping_sub(self.bits.into()))
    }

    /// Where its header lies in the `packet` that was parsed into `key`, if it is there.
    pub fn locate<B: Bytes + ?Sized>(self, packet: &B, key: &Key) -> Option<Extent> {
        let from = |start| Extent { start, end: packet.size() };
        match (self.layer, key.family()) {
            (Layer::Network, _) => Some(from(0)),
            (Layer::Transport, _) => transport(key).map(from),
            (Layer::Payload, _) => payload(packet, key).map(from),
            (Layer::TcpOption | Layer::TcpOptionOrZeros, _) => {
                option(packet, tcp_options(packet, key)?, self.kind, false)
            }
            (Layer::Ipv4Option, Family::V4) => {
                let [version_and_len] = packet.load(0)?;
                let end = u32::from(version_and_len & 0xf) << 2;
                option(packet, Extent { start: BARE_HEADER, end }, self.kind, true)
            }
            (Layer::Extension, Family::V6) => packet::find_extension(packet, self.kind).map(from),
            (Layer::Link | Layer::Ipv4Option | Layer::Extension, _) => None,
        }
    }
}

/// The offset of the transport header of the packet that was parsed into `key`.
pub fn transport(key: &Key) -> Option<u32> {
    if key.get(key::NO_PROTO) != 0 || key.get(key::FRAGMENT) & FRAGMENT_OFFSET != 0 {
        return None;
    }
    Some(match (key.get(key::TRANSPORT_OFFSET), key.family()) {
        (0, Family::V4) => BARE_HEADER,
        (0, Family::V6) => packet::IPV6_HEADER,
        (offset, _) => offset,
    })
}

fn payload<B: Bytes + ?Sized>(packet: &B, key: &Key) -> Option<u32> {
    match key.get(key::PROTO) as u8 {
        packet::TCP => tcp_options(packet, key).map(|options| options.end),
        packet::UDP => transport(key)?.checked_add(packet::header_size(packet::UDP)),
        packet::IP_IN_IP => transport(key),
        packet::GRE => behind_gre(packet, transport(key)?),
        _ => None,
    }
}

/// The offset of what the GRE header at `start` carries, if nftables can tell.
fn behind_gre<B: Bytes + ?Sized>(packet: &B, start: u32) -> Option<u32> {
    /// The flags for a checksum, a key and a sequence number, each of which adds four bytes.
    const OPTIONAL_WORDS: u16 = 0xb000;
    const ROUTING_AND_VERSION: u16 = 0x4007;
    let flags = u16::from_be_bytes(packet.load(start)?);
    let words = (flags & OPTIONAL_WORDS).count_ones().wrapping_add(1);
    start.checked_add(words << 2).filter(|_| flags & ROUTING_AND_VERSION == 0)
}

/// The options of the packet's TCP header, if it has a whole one.
pub fn tcp_options<B: Bytes + ?Sized>(packet: &B, key: &Key) -> Option<Extent> {
    let tcp = transport(key).filter(|_| key.get(key::PROTO) == packet::TCP.into())?;
    let [data_offset] = packet.load(tcp.checked_add(12)?)?;
    let start = tcp.checked_add(BARE_HEADER)?;
    let end = tcp.checked_add(u32::from(data_offset >> 4) << 2)?;
    (start <= end && end <= packet.size()).then_some(Extent { start, end })
}

/// Each of the `options` with its kind. The last may claim more bytes than there are.
///
/// TCP and IPv4 write options alike: kinds 0 and 1 are one byte, and the others give their length.
pub fn each_option<B: Bytes + ?Sized>(
    packet: &B,
    options: Extent,
) -> impl Iterator<Item = (u8, Extent)> + '_ {
    let mut next = options.start;
    core::iter::from_fn(move || {
        let start = Some(next).filter(|next| next.saturating_add(1) < options.end)?;
        let [kind, len] = packet.load(start)?;
        // A length of 0 must not keep the search in place.
        next = start.checked_add(if kind <= 1 { 1 } else { len.max(1).into() })?;
        Some((kind, Extent { start, end: next }))
    })
}

/// The first of `options` of this `kind`. Netfilter takes kind 0 for their end only in IPv4.
fn option<B: Bytes + ?Sized>(
    packet: &B,
    options: Extent,
    kind: u8,
    zero_ends: bool,
) -> Option<Extent> {
    let mut all = each_option(packet, options).take_while(|&(kind, _)| !zero_ends || kind != 0);
    all.find(|&(own, _)| own == kind).map(|(_, found)| found).filter(|it| it.end <= options.end)
}
