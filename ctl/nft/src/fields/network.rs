//! The fields of the IPv4, IPv6 and Ethernet headers.

use tsfw_model::{Family, Field, Layer};

use super::row::{bits, number, row, Header, Selector};
use crate::types::*;

const IP: Header = Header::Network(Family::V4);
const IP6: Header = Header::Network(Family::V6);

pub const ROWS: &[Selector] = &[
    row("ip saddr", Field::Saddr4, IPV4_ADDR, IP),
    row("ip daddr", Field::Daddr4, IPV4_ADDR, IP),
    row("ip protocol", Field::Proto, INET_PROTO, IP),
    number("ip ttl", Field::Ttl, IP),
    number("ip length", Field::Length, IP),
    number("ip frag-off", Field::Fragment, IP),
    row("ip dscp", Field::Tos, DSCP, IP),
    bits("ip version", IP, 0, 4),
    bits("ip hdrlength", IP, 4, 4),
    bits("ip ecn", IP, 14, 2).of_type(ECN),
    bits("ip id", IP, 32, 16),
    bits("ip checksum", IP, 80, 16),
    row("ip6 saddr", Field::Saddr6, IPV6_ADDR, IP6),
    row("ip6 daddr", Field::Daddr6, IPV6_ADDR, IP6),
    row("ip6 nexthdr", Field::NextHeader, INET_PROTO, IP6),
    number("ip6 hoplimit", Field::Ttl, IP6),
    number("ip6 length", Field::Length, IP6),
    row("ip6 dscp", Field::Tos, DSCP, IP6),
    bits("ip6 version", IP6, 0, 4),
    bits("ip6 ecn", IP6, 10, 2).of_type(ECN),
    bits("ip6 flowlabel", IP6, 12, 20),
    row("ether saddr", Field::EtherSaddr, ETHER_ADDR, Header::Any),
    row("ether daddr", Field::EtherDaddr, ETHER_ADDR, Header::Any),
    row("ether type", Field::header(Layer::Link, 96, 16), FRAME_TYPE, Header::Any),
];
