//! What `ct` names.

use tsfw_model::{Family, Field, Property, Question};

use super::row::Header::{Any, Network, Settled};
use super::row::{asked, compared_value, row, Selector};
use crate::types::*;

const ORIGINAL_SOURCE: u16 = 0;
const ORIGINAL_DESTINATION: u16 = Question::DESTINATION;
const REPLY_SOURCE: u16 = Question::REPLY;
const REPLY_DESTINATION: u16 = Question::REPLY | Question::DESTINATION;

const fn ipv4(name: &'static str, end: u16) -> Selector {
    Selector { header: Network(Family::V4), ..asked(name, Property::CtAddress4, end) }
        .of_type(IPV4_ADDR)
}

const fn ipv6(name: &'static str, end: u16) -> Selector {
    Selector { header: Network(Family::V6), ..asked(name, Property::CtAddress6, end) }
        .of_type(IPV6_ADDR)
}

const fn port(name: &'static str, end: u16) -> Selector {
    asked(name, Property::CtPort, end).of_type(INET_SERVICE)
}

pub const ROWS: &[Selector] = &[
    row("ct state", Field::CtState, CT_STATE, Any),
    row("ct status", Field::CtStatus, CT_STATUS, Any),
    row("ct mark", Field::CtMark, MARK, Any),
    asked("ct direction", Property::CtDirection, 0).of_type(CT_DIR),
    asked("ct helper", Property::CtHelper, 0).of_type(HELPER_NAME),
    asked("ct expiration", Property::CtExpiration, 0).of_type(DURATION),
    asked("ct l3proto", Property::CtFamily, 0).of_type(NF_PROTO),
    asked("ct original l3proto", Property::CtFamily, 0).of_type(NF_PROTO),
    asked("ct reply l3proto", Property::CtFamily, 0).of_type(NF_PROTO),
    asked("ct protocol", Property::CtProtocol, 0).of_type(INET_PROTO),
    asked("ct original protocol", Property::CtProtocol, 0).of_type(INET_PROTO),
    asked("ct reply protocol", Property::CtProtocol, 0).of_type(INET_PROTO),
    asked("ct zone", Property::CtZone, 0).of_type(ZONE),
    asked("ct original zone", Property::CtZone, Question::ORIGINAL).of_type(ZONE),
    asked("ct reply zone", Property::CtZone, Question::REPLY).of_type(ZONE),
    ipv4("ct original ip saddr", ORIGINAL_SOURCE),
    ipv4("ct original ip daddr", ORIGINAL_DESTINATION),
    ipv4("ct reply ip saddr", REPLY_SOURCE),
    ipv4("ct reply ip daddr", REPLY_DESTINATION),
    ipv6("ct original ip6 saddr", ORIGINAL_SOURCE),
    ipv6("ct original ip6 daddr", ORIGINAL_DESTINATION),
    ipv6("ct reply ip6 saddr", REPLY_SOURCE),
    ipv6("ct reply ip6 daddr", REPLY_DESTINATION),
    port("ct original proto-src", ORIGINAL_SOURCE),
    port("ct original proto-dst", ORIGINAL_DESTINATION),
    port("ct reply proto-src", REPLY_SOURCE),
    port("ct reply proto-dst", REPLY_DESTINATION),
];

/// The selector in the first three `words`, if they are like `ct original saddr`, which names no
/// family. The address that it is compared with tells one, and the rule must be for that.
pub fn bare_address(words: &[&str]) -> Option<Selector> {
    let end = match *words {
        [_, _, _, "map", ..] => return None,
        [_, "original", "saddr", ..] => ORIGINAL_SOURCE,
        [_, "original", "daddr", ..] => ORIGINAL_DESTINATION,
        [_, "reply", "saddr", ..] => REPLY_SOURCE,
        [_, "reply", "daddr", ..] => REPLY_DESTINATION,
        _ => return None,
    };
    let value = compared_value(words, 3);
    if value.contains(':') {
        return Some(Selector { header: Settled(Family::V6), ..ipv6("", end) });
    }
    let is_ipv4 = value.starts_with(|c: char| c.is_ascii_digit());
    is_ipv4.then(|| Selector { header: Settled(Family::V4), ..ipv4("", end) })
}
