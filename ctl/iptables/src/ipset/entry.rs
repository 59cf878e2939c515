//! Reads the entries of ipset, such as `192.0.2.0/24,udp:53`.

use smallvec::SmallVec;
use tsfw_common::diagnostic::Result;
use tsfw_input::address;
use tsfw_input::names::{self, ICMP, ICMPV6, TCP};
use tsfw_model::{Family, Range};

use super::kind::{Column, Kind};
use crate::words::Word;
use crate::{icmp, value};

/// A range for each field of a set's key.
pub type Key = SmallVec<[Range; 1]>;

/// Reads an entry for a set of this `kind`. With `wildcard`, its interface is the start of a name.
pub fn parse(word: Word<'_>, kind: Kind, family: Family, wildcard: bool) -> Result<Key> {
    if word.items().count() != kind.columns.len() {
        return Err(word.is_not(format_args!("an entry for a set of type {}", kind.name)));
    }
    let mut key = Key::new();
    for (column, item) in kind.columns.iter().zip(word.items()) {
        match column {
            Column::Address | Column::Network => key.push(value::addresses(item, family)?),
            Column::Service => key.extend(service(item)?),
            Column::Port => key.push(bare_ports(item)?),
            Column::Mark => key.push(Range::only(value::number(item, u32::MAX)?.into())),
            Column::Interface => key.push(interface(item, wildcard)?),
            Column::Mac => {
                let address = address::ether(item.raw).map(Range::only);
                key.push(address.ok_or_else(|| item.is_not("an Ethernet address"))?)
            }
        }
    }
    Ok(key)
}

/// Reads `[PROTOCOL:]PORTS`, where the protocol is TCP unless it is named.
fn service(word: Word<'_>) -> Result<[Range; 2]> {
    let (protocol, rest) = match word.raw.split_once(':') {
        Some((protocol, rest)) => (value::protocol(word.part(protocol))?, word.part(rest)),
        None => (TCP, word),
    };
    let ports = match protocol {
        ICMP | ICMPV6 => Range::only(icmp::type_and_code(rest, protocol)?.into()),
        _ => ports(rest)?,
    };
    Ok([Range::only(protocol.into()), ports])
}

/// Reads the ports of a `bitmap:port`. A protocol before them has no effect.
pub fn bare_ports(word: Word<'_>) -> Result<Range> {
    ports(word.raw.split_once(':').map_or(word, |(_, rest)| word.part(rest)))
}

/// Reads `PORT` or `FIRST-LAST`. A name with a dash is in brackets.
fn ports(word: Word<'_>) -> Result<Range> {
    let port = |text| {
        let name = word.part(str::trim_matches(text, ['[', ']']));
        value::registered(name, 0xffff, names::service, "service").map(u128::from)
    };
    let start = if word.raw.starts_with('[') { word.raw.find(']').unwrap_or(0) } else { 0 };
    let Some(dash) = word.raw[start..].find('-').map(|at| start + at) else {
        return port(word.raw).map(Range::only);
    };
    let (first, last) = (port(&word.raw[..dash])?, port(&word.raw[dash + 1..])?);
    // ipset takes the ends in either order.
    Ok(Range::new(first.min(last), first.max(last)))
}

fn interface(word: Word<'_>, wildcard: bool) -> Result<Range> {
    if word.raw.starts_with("physdev:") {
        return Err(word.part(&word.raw[.."physdev:".len()]).unsupported("an entry with"));
    }
    let range = Range::interface(word.raw, wildcard);
    range.ok_or_else(|| word.is_not("an interface's name, of 1 to 15 bytes"))
}
