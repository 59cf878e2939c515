//! The fields of IPv6's extension headers.

use tsfw_model::{Family, Field, Layer};

use super::row::{number, part, row, Header, Selector};
use crate::types::{presence, INET_PROTO, IPV6_ADDR, MH_TYPE};

const IP6: Header = Header::Network(Family::V6);

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const DESTINATION: u8 = 60;
const MOBILITY: u8 = 135;

/// A number of so many bits, `offset` bits into the first header of this `kind`.
const fn bits(name: &'static str, kind: u8, offset: u16, width: u8) -> Selector {
    number(name, part(Layer::Extension, kind, offset, width), IP6)
}

/// A `field` that says whether a header is there.
const fn exists(name: &'static str, field: Field) -> Selector {
    row(name, field, presence(field), IP6)
}

pub const ROWS: &[Selector] = &[
    exists("exthdr hbh", part(Layer::Extension, HOP_BY_HOP, 0, 0)),
    exists("exthdr rt", Field::HasRt),
    exists("exthdr frag", Field::HasFragmentHeader),
    exists("exthdr dst", part(Layer::Extension, DESTINATION, 0, 0)),
    exists("exthdr mh", part(Layer::Extension, MOBILITY, 0, 0)),
    bits("hbh nexthdr", HOP_BY_HOP, 0, 8).of_type(INET_PROTO),
    bits("hbh hdrlength", HOP_BY_HOP, 8, 8),
    bits("rt nexthdr", ROUTING, 0, 8).of_type(INET_PROTO),
    number("rt hdrlength", Field::RtLen, IP6),
    number("rt type", Field::RtType, IP6),
    number("rt seg-left", Field::RtSegmentsLeft, IP6),
    // nftables reads these from a routing header of any type.
    bits("srh last-entry", ROUTING, 32, 8),
    bits("srh flags", ROUTING, 40, 8),
    bits("srh tag", ROUTING, 48, 16),
    bits("srh sid [ 1 ]", ROUTING, 64, 128).of_type(IPV6_ADDR),
    bits("srh sid [ 2 ]", ROUTING, 192, 128).of_type(IPV6_ADDR),
    bits("frag nexthdr", FRAGMENT, 0, 8).of_type(INET_PROTO),
    bits("frag reserved", FRAGMENT, 8, 8),
    bits("frag frag-off", FRAGMENT, 16, 13),
    bits("frag reserved2", FRAGMENT, 29, 2),
    bits("frag more-fragments", FRAGMENT, 31, 1),
    bits("frag id", FRAGMENT, 32, 32),
    bits("dst nexthdr", DESTINATION, 0, 8).of_type(INET_PROTO),
    bits("dst hdrlength", DESTINATION, 8, 8),
    bits("mh nexthdr", MOBILITY, 0, 8).of_type(INET_PROTO),
    bits("mh hdrlength", MOBILITY, 8, 8),
    bits("mh type", MOBILITY, 16, 8).of_type(MH_TYPE),
    bits("mh reserved", MOBILITY, 24, 8),
    bits("mh checksum", MOBILITY, 32, 16),
];
