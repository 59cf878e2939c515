//! Selectors: the parts of a packet that a rule can name.
//!
//! A header field is one [`bits`] row here, and nothing else. Rules and sets can then match it,
//! the compiler knows where to read it, and `explain` takes it in the description of a packet.

use tsfw_common::diagnostic::Result;
use tsfw_input::names::{DCCP, ICMP, ICMPV6, SCTP, TCP, UDP, UDP_LITE};
use tsfw_input::source::quoted;
use tsfw_model::Family::{self, V4, V6};
use tsfw_model::{Field, Layer, Property};

use super::cursor::Cursor;
use super::lexer::spell;
use super::types::*;

/// A name for a field.
pub struct Selector {
    pub name: &'static str,
    pub field: Field,
    pub ty: Type,
    pub header: Header,
}

/// The header that a selector lies in. Naming the selector demands that header.
#[derive(Clone, Copy)]
pub enum Header {
    Any,
    Network(Family),
    Transport(u8),
}

const fn row(name: &'static str, field: Field, ty: Type, header: Header) -> Selector {
    Selector { name, field, ty, header }
}

/// A field of so many bits, `offset` bits into its `header`, whose values are written in `notation`.
const fn bits(
    name: &'static str,
    header: Header,
    offset: u16,
    width: u8,
    notation: Notation,
) -> Selector {
    let layer = if let Header::Network(_) = header { Layer::Network } else { Layer::Transport };
    let field = Field::header(layer, offset, width);
    row(name, field, Type { notation, ..integer(field) }, header)
}

const NUMBER: Notation = Notation::Number(&[]);

const SELECTORS: &[Selector] = {
    use Header::{Any, Network, Transport};
    &[
        row("ip saddr", Field::Saddr4, IPV4_ADDR, Network(V4)),
        row("ip daddr", Field::Daddr4, IPV4_ADDR, Network(V4)),
        row("ip protocol", Field::Proto, INET_PROTO, Network(V4)),
        row("ip ttl", Field::Ttl, integer(Field::Ttl), Network(V4)),
        row("ip length", Field::Length, integer(Field::Length), Network(V4)),
        row("ip frag-off", Field::Fragment, integer(Field::Fragment), Network(V4)),
        row("ip dscp", Field::Tos, DSCP, Network(V4)),
        bits("ip version", Network(V4), 0, 4, NUMBER),
        row("ip6 saddr", Field::Saddr6, IPV6_ADDR, Network(V6)),
        row("ip6 daddr", Field::Daddr6, IPV6_ADDR, Network(V6)),
        row("ip6 nexthdr", Field::NextHeader, INET_PROTO, Network(V6)),
        row("ip6 hoplimit", Field::Ttl, integer(Field::Ttl), Network(V6)),
        row("ip6 length", Field::Length, integer(Field::Length), Network(V6)),
        row("ip6 dscp", Field::Tos, DSCP, Network(V6)),
        row("tcp sport", Field::Sport, INET_SERVICE, Transport(TCP)),
        row("tcp dport", Field::Dport, INET_SERVICE, Transport(TCP)),
        row("tcp flags", Field::TcpFlags, TCP_FLAG, Transport(TCP)),
        row("udp sport", Field::Sport, INET_SERVICE, Transport(UDP)),
        row("udp dport", Field::Dport, INET_SERVICE, Transport(UDP)),
        row("udplite sport", Field::Sport, INET_SERVICE, Transport(UDP_LITE)),
        row("udplite dport", Field::Dport, INET_SERVICE, Transport(UDP_LITE)),
        row("sctp sport", Field::Sport, INET_SERVICE, Transport(SCTP)),
        row("sctp dport", Field::Dport, INET_SERVICE, Transport(SCTP)),
        row("dccp sport", Field::Sport, INET_SERVICE, Transport(DCCP)),
        row("dccp dport", Field::Dport, INET_SERVICE, Transport(DCCP)),
        row("th sport", Field::Sport, INET_SERVICE, Any),
        row("th dport", Field::Dport, INET_SERVICE, Any),
        row("icmp type", Field::IcmpType, ICMP_TYPE, Transport(ICMP)),
        row("icmp code", Field::IcmpCode, ICMP_CODE, Transport(ICMP)),
        row("icmpv6 type", Field::IcmpType, ICMPV6_TYPE, Transport(ICMPV6)),
        row("icmpv6 code", Field::IcmpCode, ICMPV6_CODE, Transport(ICMPV6)),
        row("iifname", Field::Iif, IFNAME, Any),
        row("oifname", Field::Oif, IFNAME, Any),
        row("iif", Field::Iif, IFACE_INDEX, Any),
        row("oif", Field::Oif, IFACE_INDEX, Any),
        row("iifgroup", Field::property(Property::IifGroup), DEVGROUP, Any),
        row("oifgroup", Field::property(Property::OifGroup), DEVGROUP, Any),
        row("l4proto", Field::Proto, INET_PROTO, Any),
        row("nfproto", Field::Family, NF_PROTO, Any),
        row("protocol", Field::Family, ETHER_TYPE, Any),
        row("mark", Field::Mark, MARK, Any),
        row("pkttype", Field::PktType, PKT_TYPE, Any),
        row("skuid", Field::Uid, UID, Any),
        row("skgid", Field::Gid, GID, Any),
        row("ct state", Field::CtState, CT_STATE, Any),
        row("ct status", Field::CtStatus, CT_STATUS, Any),
        row("ct mark", Field::CtMark, MARK, Any),
        row("ether saddr", Field::EtherSaddr, ETHER_ADDR, Any),
        row("ether daddr", Field::EtherDaddr, ETHER_ADDR, Any),
        row("fib saddr type", Field::SaddrType, FIB_ADDRTYPE, Any),
        row("fib daddr type", Field::DaddrType, FIB_ADDRTYPE, Any),
        row(
            "exthdr frag",
            Field::HasFragmentHeader,
            presence(Field::HasFragmentHeader),
            Network(V6),
        ),
        row("exthdr rt", Field::HasRt, presence(Field::HasRt), Network(V6)),
        row("rt type", Field::RtType, integer(Field::RtType), Network(V6)),
        row("rt hdrlength", Field::RtLen, integer(Field::RtLen), Network(V6)),
        row("rt seg-left", Field::RtSegmentsLeft, integer(Field::RtSegmentsLeft), Network(V6)),
    ]
};

/// The selector that `words` start with and how many of them it takes, unless it is in the key.
pub fn outside_key(words: &[&str]) -> Option<(&'static Selector, usize)> {
    let meta = usize::from(words.first() == Some(&"meta"));
    SELECTORS.iter().filter(|row| !row.field.is_in_key()).find_map(|row| {
        let name: Vec<_> = row.name.split(' ').collect();
        words[meta..].starts_with(&name).then_some((row, meta + name.len()))
    })
}

/// Reads one selector, or several joined by `.`.
pub(crate) fn concatenation(cursor: &mut Cursor<'_, '_>) -> Result<Vec<&'static Selector>> {
    let mut selectors = vec![selector(cursor)?];
    while cursor.eat(".") {
        if cursor.peek().starts_with(|c: char| c.is_ascii_digit() || c == '"') {
            let message = format!(
                "the constant {} in a concatenation is not supported",
                quoted(cursor.peek())
            );
            return Err(cursor.here().error(message).lacking("a constant in a concatenation"));
        }
        selectors.push(selector(cursor)?);
    }
    Ok(selectors)
}

fn selector(cursor: &mut Cursor<'_, '_>) -> Result<&'static Selector> {
    let start = *cursor;
    // The names of one word are those of `meta`.
    let meta = usize::from(cursor.eat("meta"));
    let mut known_words = 0;
    for selector in SELECTORS.iter().filter(|row| row.name.starts_with(cursor.peek())) {
        let mut ahead = *cursor;
        if selector.name.split(' ').all(|word| ahead.eat(word)) {
            *cursor = ahead;
            return Ok(selector);
        }
        known_words = known_words.max(cursor.rest().len() - ahead.rest().len());
    }
    let tokens = start.rest();
    if tokens.first().is_none_or(|token| token.value().is_none() && !token.text.starts_with('@')) {
        return Err(start.expected("a match or a verdict"));
    }
    let mut len = tokens.len().min(meta + known_words + 1);
    if tokens[0].text == "fib" {
        let result = tokens
            .iter()
            .skip(2)
            .position(|token| matches!(token.text, "type" | "oif" | "oifname"));
        len = result.map_or(len, |at| at + 3);
    }
    Err(start.here().unsupported(&spell(&tokens[..len])))
}
