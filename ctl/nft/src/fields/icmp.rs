//! The fields of ICMP, ICMPv6 and IGMP. Most are in messages of some types only.

use tsfw_input::names::{ICMP, ICMPV6, IGMP};
use tsfw_model::Field;

use super::row::Header::{self, Message, Transport};
use super::row::{bits, row, Selector};
use crate::types::*;

const ECHO: Header = Message(ICMP, &[0, 8]);
const UNREACHABLE: Header = Message(ICMP, &[3]);
const REDIRECT: Header = Message(ICMP, &[5]);
const TOO_BIG: Header = Message(ICMPV6, &[2]);
const PARAMETER_PROBLEM: Header = Message(ICMPV6, &[4]);
const ECHO6: Header = Message(ICMPV6, &[128, 129]);
const LISTENER_QUERY: Header = Message(ICMPV6, &[130]);
const REDIRECT6: Header = Message(ICMPV6, &[137]);
/// The messages about a multicast group or a neighbour.
const WITH_TARGET: Header = Message(ICMPV6, &[130, 131, 132, 135, 136, 137]);

pub const ROWS: &[Selector] = &[
    row("icmp type", Field::IcmpType, ICMP_TYPE, Transport(ICMP)),
    row("icmp code", Field::IcmpCode, ICMP_CODE, Transport(ICMP)),
    bits("icmp checksum", Transport(ICMP), 16, 16),
    bits("icmp id", ECHO, 32, 16),
    bits("icmp sequence", ECHO, 48, 16),
    bits("icmp gateway", REDIRECT, 32, 32),
    bits("icmp mtu", UNREACHABLE, 48, 16),
    row("icmpv6 type", Field::IcmpType, ICMPV6_TYPE, Transport(ICMPV6)),
    row("icmpv6 code", Field::IcmpCode, ICMPV6_CODE, Transport(ICMPV6)),
    bits("icmpv6 checksum", Transport(ICMPV6), 16, 16),
    bits("icmpv6 mtu", TOO_BIG, 32, 32),
    bits("icmpv6 parameter-problem", PARAMETER_PROBLEM, 32, 32),
    bits("icmpv6 param-problem", PARAMETER_PROBLEM, 32, 32),
    bits("icmpv6 id", ECHO6, 32, 16),
    bits("icmpv6 sequence", ECHO6, 48, 16),
    bits("icmpv6 max-delay", LISTENER_QUERY, 32, 16),
    bits("icmpv6 taddr", WITH_TARGET, 64, 128).of_type(IPV6_ADDR),
    bits("icmpv6 daddr", REDIRECT6, 192, 128).of_type(IPV6_ADDR),
    bits("igmp type", Transport(IGMP), 0, 8).of_type(IGMP_TYPE),
    bits("igmp mrt", Transport(IGMP), 8, 8),
    bits("igmp checksum", Transport(IGMP), 16, 16),
    bits("igmp group", Transport(IGMP), 32, 32).of_type(IPV4_ADDR),
];
