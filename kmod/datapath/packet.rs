// SPDX-License-Identifier: MIT OR GPL-2.0

//! Packet parsing: from bytes to a [`Key`].

use super::key::{self, Key, Words};
use super::wire::Record;

const HOP_BY_HOP: u8 = 0;
const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTH: u8 = 51;
const ICMPV6: u8 = 58;
const NO_NEXT_HEADER: u8 = 59;
const DEST_OPTIONS: u8 = 60;
const SCTP: u8 = 132;
const UDP_LITE: u8 = 136;

/// The offset's bits in [`key::FRAGMENT`].
pub const FRAGMENT_OFFSET: u32 = 0x1fff;
/// The "more fragments" bit in [`key::FRAGMENT`].
pub const MORE_FRAGMENTS: u32 = 0x2000;

/// An IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

impl Family {
    /// Both families.
    pub const ALL: [Self; 2] = [Self::V4, Self::V6];

    /// This family's bit in a set of families.
    pub const fn bit(self) -> u8 {
        1u8.wrapping_shl(self as u32)
    }
}

/// A packet's bytes from its IP header on. They need not be contiguous.
pub trait Bytes {
    /// How many there are.
    fn size(&self) -> u32;

    /// The `N` bytes at `offset`, if the packet is that long.
    fn load<const N: usize>(&self, offset: u32) -> Option<[u8; N]>;
}

impl Bytes for [u8] {
    fn size(&self) -> u32 {
        self.len().try_into().unwrap_or(u32::MAX)
    }

    fn load<const N: usize>(&self, offset: u32) -> Option<[u8; N]> {
        self.get(offset as usize..)?.first_chunk().copied()
    }
}

/// The five fields that a packet classifier traditionally looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FiveTuple {
    /// The addresses' family.
    pub family: Family,
    /// The source address. An IPv4 address is the low 32 bits.
    pub saddr: u128,
    /// The destination address.
    pub daddr: u128,
    /// The source port.
    pub sport: u16,
    /// The destination port.
    pub dport: u16,
    /// The transport protocol.
    pub proto: u8,
}

impl From<&FiveTuple> for Key {
    /// The key of a whole, unfragmented packet with these fields.
    #[inline(always)]
    fn from(tuple: &FiveTuple) -> Self {
        let mut key = Key::default();
        if tuple.family == Family::V4 {
            key.set(key::SADDR[0], tuple.saddr as u32);
            key.set(key::DADDR[0], tuple.daddr as u32);
        } else {
            key.set(key::IPV6, 1);
            key.set_wide(&key::SADDR, tuple.saddr);
            key.set_wide(&key::DADDR, tuple.daddr);
        }
        key.set(key::PROTO, tuple.proto.into());
        key.set(key::NEXT_HEADER, tuple.proto.into());
        key.set(key::SPORT, tuple.sport.into());
        key.set(key::DPORT, tuple.dport.into());
        key.set(key::PRESENT, present(20));
        key.set(key::L4_LEN, 20);
        key
    }
}

/// The [`key::PRESENT`] bits of a transport header that is `len` bytes long.
#[inline(always)]
pub const fn present(len: u32) -> u32 {
    match len {
        14.. => 0b1111,
        4.. => 0b0111,
        2.. => 0b0011,
        _ => len,
    }
}

/// Parses `packet` into `key`, which starts out as the default. Returns `None`
/// if the packet lacks even a fixed IP header.
///
/// nftables takes an IPv6 authentication header for the transport header,
/// while ip6tables looks behind it; `skip_auth` chooses the latter.
#[inline(always)]
pub fn parse<B: Bytes + ?Sized>(
    packet: &B,
    family: Family,
    skip_auth: bool,
    key: &mut Key,
) -> Option<()> {
    let (proto, offset) = match family {
        Family::V4 => ipv4(packet, key)?,
        Family::V6 => ipv6(packet, skip_auth, key)?,
    };
    let fragment = key.get(key::FRAGMENT) & FRAGMENT_OFFSET;
    let transport = if fragment == 0 { transport(packet, proto, offset, key) } else { 0 };
    // RFC 1858: this fragment would rewrite the flags that the first one showed.
    if fragment == 1 && proto == TCP && family == Family::V4 {
        key.set(key::RUNT, 1);
    }
    key.0[4] = transport | key::PROTO.place(proto.into());
    Some(())
}

/// The big-endian number at `offset`. Taking whole words keeps the compiler from taking bytes.
#[inline(always)]
fn be64(bytes: &[u8], offset: usize) -> u64 {
    u64::read(bytes, offset).unwrap_or(0).swap_bytes()
}

/// Returns the transport protocol and the offset of its header.
#[inline(always)]
fn ipv4<B: Bytes + ?Sized>(packet: &B, key: &mut Key) -> Option<(u8, u32)> {
    const IN_PLACE: u64 = key::TOS.place(!0) | key::LENGTH.place(!0) | key::FRAGMENT.place(!0);
    let header = packet.load::<20>(0)?;
    let (start, ttl_proto) = (be64(&header, 0), u16::read(&header, 8)?.swap_bytes());
    key.0[0] = be64(&header, 12);
    key.0[5] = start & IN_PLACE | u64::from(ttl_proto) << key::NEXT_HEADER.shift;
    Some((ttl_proto as u8, ((start >> 56 & 0xf) << 2) as u32))
}

/// Returns the transport protocol and the offset of its header.
#[inline(always)]
fn ipv6<B: Bytes + ?Sized>(packet: &B, skip_auth: bool, key: &mut Key) -> Option<(u8, u32)> {
    let header = packet.load::<40>(0)?;
    let start = be64(&header, 0);
    let next = (start >> 8) as u8;
    key.set_wide(&key::SADDR, u128::from(be64(&header, 8)) << 64 | u128::from(be64(&header, 16)));
    key.set_wide(&key::DADDR, u128::from(be64(&header, 24)) << 64 | u128::from(be64(&header, 32)));
    key.0[5] = key::IPV6.place(1)
        | key::TOS.place((start >> 52) as u32)
        | key::LENGTH.place((start >> 16) as u32)
        | key::NEXT_HEADER.place(next.into())
        | key::TTL.place(start as u32);
    if !is_extension(next, skip_auth) {
        return Some((next, 40));
    }
    extensions(packet, next, skip_auth, key).or_else(|| {
        key.set(key::NO_PROTO, 1);
        key.set(key::RUNT, 1);
        Some((u8::MAX, u32::MAX))
    })
}

#[inline(always)]
fn is_extension(header: u8, skip_auth: bool) -> bool {
    matches!(header, HOP_BY_HOP | ROUTING | FRAGMENT | DEST_OPTIONS) || header == AUTH && skip_auth
}

/// Steps over extension headers, starting with one of type `header`.
///
/// A cap on their number would let a sender hide the ports behind padding. The
/// packet's length is the bound: each header takes eight bytes or more of it.
#[cold]
fn extensions<B: Bytes + ?Sized>(
    packet: &B,
    mut header: u8,
    skip_auth: bool,
    key: &mut Key,
) -> Option<(u8, u32)> {
    let mut offset = 40;
    while is_extension(header, skip_auth) {
        let [next, len] = packet.load(offset)?;
        let body = packet.load::<2>(offset.checked_add(2)?);
        let mut size = u32::from(len).wrapping_add(1) << 3;
        match (header, body) {
            (FRAGMENT, _) => {
                let field = u32::from(u16::from_be_bytes(body?));
                let more = if field & 1 == 0 { 0 } else { MORE_FRAGMENTS };
                key.set(key::HAS_FRAGMENT_HEADER, 1);
                key.set(key::FRAGMENT, field >> 3 | more);
                if field >> 3 != 0 {
                    let known = !is_extension(next, true) || next == NO_NEXT_HEADER;
                    return known.then_some((next, u32::MAX));
                }
                size = 8;
            }
            (ROUTING, Some([kind, segments_left])) if key.get(key::HAS_RT) == 0 => {
                key.set(key::HAS_RT, 1);
                key.set(key::RT_LEN, len.into());
                key.set(key::RT_TYPE, kind.into());
                key.set(key::RT_SEGMENTS_LEFT, segments_left.into());
            }
            (AUTH, _) => size = u32::from(len).wrapping_add(2) << 2,
            _ => {}
        }
        header = next;
        offset = offset.checked_add(size)?;
    }
    Some((header, offset))
}

/// The lanes of word 4 that come from the transport header at `offset`.
#[inline(always)]
fn transport<B: Bytes + ?Sized>(packet: &B, proto: u8, offset: u32, key: &mut Key) -> u64 {
    let len = packet.size().saturating_sub(offset);
    let (ports, flags, present) = match packet.load::<20>(offset) {
        Some(header) => ((be64(&header, 0) >> 32) as u32, header[13], present(20)),
        None => {
            if len < header_size(proto) {
                key.set(key::RUNT, 1);
            }
            let ports = packet.load(offset).unwrap_or_else(|| stump(packet, offset));
            let flags = if proto == TCP { packet.load(offset.saturating_add(13)) } else { None };
            (u32::from_be_bytes(ports), flags.map_or(0, u8::from_be_bytes), present(len))
        }
    };
    key::PORTS.place(ports)
        | key::PRESENT.place(present)
        | key::TCP_FLAGS.place(flags.into())
        | key::L4_LEN.place(len.min(255))
}

/// A transport header of under four bytes, padded with zeros.
#[cold]
fn stump<B: Bytes + ?Sized>(packet: &B, offset: u32) -> [u8; 4] {
    [0, 1, 2, 3].map(|i| packet.load(offset.saturating_add(i)).map_or(0, u8::from_be_bytes))
}

/// The size of the fixed header of `proto`. Anything shorter is a [runt](key::RUNT).
pub const fn header_size(proto: u8) -> u32 {
    match proto {
        TCP => 20,
        SCTP => 12,
        UDP | UDP_LITE | ICMP | ICMPV6 => 8,
        _ => 4,
    }
}
