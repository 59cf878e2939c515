//! The matches on the transport header.

use tsfw_common::diagnostic::Result;
use tsfw_input::names::{self, Names, DCCP_TYPES};
use tsfw_model::{Family, Field, HeaderField, Layer, Match, Range, Ranges};

use super::builder::Builder;
use super::extension::{test, Clause, Extension, Spec};
use super::value;
use super::words::Word;

const SPORT: Spec = test(&["source-port", "sport"], 1);
const DPORT: Spec = test(&["destination-port", "dport"], 1);

pub const TCP: Extension = Extension {
    name: "tcp",
    options: &[SPORT, DPORT, test(&["tcp-flags"], 2), test(&["syn"], 0), test(&["tcp-option"], 1)],
    build: |builder, clause| header(builder, clause, names::TCP),
};

pub const UDP: Extension = Extension {
    name: "udp",
    options: &[SPORT, DPORT],
    build: |builder, clause| header(builder, clause, names::UDP),
};

pub const SCTP: Extension = Extension {
    name: "sctp",
    options: &[SPORT, DPORT],
    build: |builder, clause| header(builder, clause, names::SCTP),
};

pub const DCCP: Extension = Extension {
    name: "dccp",
    options: &[SPORT, DPORT, test(&["dccp-types"], 1)],
    build: |builder, clause| header(builder, clause, names::DCCP),
};

pub const ICMP: Extension = Extension {
    name: "icmp",
    options: &[test(&["icmp-type"], 1)],
    build: |builder, clause| {
        builder.only_for(Family::V4, clause.at)?;
        header(builder, clause, names::ICMP)
    },
};

pub const ICMP6: Extension = Extension {
    name: "icmp6",
    options: &[test(&["icmpv6-type"], 1)],
    build: |builder, clause| {
        builder.only_for(Family::V6, clause.at)?;
        clause.some()?;
        header(builder, clause, names::ICMPV6)
    },
};

pub const MULTIPORT: Extension = Extension {
    name: "multiport",
    options: &[
        test(&["source-ports", "sports"], 1),
        test(&["destination-ports", "dports"], 1),
        test(&["ports"], 1),
    ],
    build: multiport,
};

#[rustfmt::skip]
const TCP_FLAGS: Names = &[
    ("FIN", 1), ("SYN", 2), ("RST", 4), ("PSH", 8), ("ACK", 0x10), ("URG", 0x20), ("ALL", 0x3f),
    ("NONE", 0),
];

/// Marks a number in the tables below as a type and a code, a byte each.
const CODE: u32 = 1 << 16;
/// The ICMP type that stands for all of them.
const ANY: u32 = 0xff;

#[rustfmt::skip]
const ICMP_TYPES: Names = &[
    ("any", ANY), ("echo-reply", 0), ("pong", 0), ("destination-unreachable", 3),
    ("network-unreachable", CODE | 0x300), ("host-unreachable", CODE | 0x301),
    ("protocol-unreachable", CODE | 0x302), ("port-unreachable", CODE | 0x303),
    ("fragmentation-needed", CODE | 0x304), ("source-route-failed", CODE | 0x305),
    ("network-unknown", CODE | 0x306), ("host-unknown", CODE | 0x307),
    ("network-prohibited", CODE | 0x309), ("host-prohibited", CODE | 0x30a),
    ("tos-network-unreachable", CODE | 0x30b), ("tos-host-unreachable", CODE | 0x30c),
    ("communication-prohibited", CODE | 0x30d), ("host-precedence-violation", CODE | 0x30e),
    ("precedence-cutoff", CODE | 0x30f), ("source-quench", 4), ("redirect", 5),
    ("network-redirect", CODE | 0x500), ("host-redirect", CODE | 0x501),
    ("tos-network-redirect", CODE | 0x502), ("tos-host-redirect", CODE | 0x503),
    ("echo-request", 8), ("ping", 8), ("router-advertisement", 9), ("router-solicitation", 10),
    ("time-exceeded", 11), ("ttl-exceeded", 11), ("ttl-zero-during-transit", CODE | 0xb00),
    ("ttl-zero-during-reassembly", CODE | 0xb01), ("parameter-problem", 12),
    ("ip-header-bad", CODE | 0xc00), ("required-option-missing", CODE | 0xc01),
    ("timestamp-request", 13), ("timestamp-reply", 14), ("info-request", 15), ("info-reply", 16),
    ("address-mask-request", 17), ("address-mask-reply", 18),
];

#[rustfmt::skip]
const ICMPV6_TYPES: Names = &[
    ("destination-unreachable", 1), ("no-route", CODE | 0x100),
    ("communication-prohibited", CODE | 0x101), ("beyond-scope", CODE | 0x102),
    ("address-unreachable", CODE | 0x103), ("port-unreachable", CODE | 0x104),
    ("failed-policy", CODE | 0x105), ("reject-route", CODE | 0x106), ("packet-too-big", 2),
    ("time-exceeded", 3), ("ttl-exceeded", 3), ("ttl-zero-during-transit", CODE | 0x300),
    ("ttl-zero-during-reassembly", CODE | 0x301), ("parameter-problem", 4),
    ("bad-header", CODE | 0x400), ("unknown-header-type", CODE | 0x401),
    ("unknown-option", CODE | 0x402), ("echo-request", 128), ("ping", 128), ("echo-reply", 129),
    ("pong", 129), ("mld-listener-query", 130), ("mld-listener-report", 131),
    ("mld-listener-done", 132), ("mld-listener-reduction", 132), ("router-solicitation", 133),
    ("router-advertisement", 134), ("neighbour-solicitation", 135), ("neighbor-solicitation", 135),
    ("neighbour-advertisement", 136), ("neighbor-advertisement", 136), ("redirect", 137),
];

/// A match that reads the whole fixed header of `protocol`.
fn header(builder: &mut Builder<'_>, clause: &Clause<'_>, protocol: u8) -> Result<()> {
    let name = if protocol == names::ICMPV6 { "ipv6-icmp" } else { clause.extension.name };
    builder.needs_protocol(&[protocol], name, clause.at)?;
    builder.reads_header(None);
    clause.one_of(&["syn", "tcp-flags"])?;
    // Even with nothing to test, the match fails on a later fragment.
    let has_header = Match::equals(Field::L4Len, 0u8).negate();
    if clause.options.iter().all(|given| given.name == "tcp-option") {
        builder.rule.require(has_header);
    }
    for given in &clause.options {
        let flags = |at: usize| value::flags(given.values[at], TCP_FLAGS).map(u128::from);
        let condition = match given.name {
            "source-port" => Match::In(Field::Sport, ports(given.value(), protocol)?),
            "destination-port" => Match::In(Field::Dport, ports(given.value(), protocol)?),
            "syn" => Match::bits(Field::TcpFlags, 0x17, 0x02),
            "tcp-flags" => Match::bits(Field::TcpFlags, flags(0)?, flags(1)?),
            "tcp-option" => tcp_option(given.value())?,
            "dccp-types" => dccp_types(given.value())?,
            _ => icmp_type(given.value(), protocol)?,
        };
        builder.require(given, condition);
    }
    Ok(())
}

fn tcp_option(word: Word<'_>) -> Result<Match> {
    let kind = value::number(word, 0xff).ok().filter(|&kind| kind != 0);
    let kind = kind.ok_or_else(|| word.is_not("a number from 1 to 255"))? as u8;
    let exists = HeaderField { layer: Layer::TcpOption, kind, offset: 0, bits: 0 };
    Ok(Match::equals(Field::Header(exists), 1u8))
}

fn dccp_types(list: Word<'_>) -> Result<Match> {
    /// The first number that no type has.
    const INVALID: Names = &[("invalid", 10)];
    let types = list.items().map(|item| {
        let number = value::keyword(item, INVALID).or_else(|_| value::keyword(item, DCCP_TYPES));
        number.map(|number| Range::only(number.into()))
    });
    Ok(Match::In(Field::header(Layer::Transport, 67, 4), types.collect::<Result<_>>()?))
}

/// iptables takes a UDP range that ends before it starts, and no port is within it.
fn ports(word: Word<'_>, protocol: u8) -> Result<Ranges> {
    let ends = word.raw.split_once(':').map(|(low, high)| [low, high].map(str::parse::<u16>));
    match ends {
        Some([Ok(low), Ok(high)]) if low > high && protocol == names::UDP => Ok(Ranges::default()),
        _ => value::ports(word).map(Ranges::from),
    }
}

/// Reads `NAME`, `TYPE` or `TYPE/CODE`.
fn icmp_type(word: Word<'_>, protocol: u8) -> Result<Match> {
    let is_ipv4 = protocol == names::ICMP;
    let byte = |text| value::number(word.part(text), 0xff);
    let text = word.raw.trim_matches('"');
    let number = match text.split_once('/') {
        Some((kind, code)) => CODE | byte(kind)? << 8 | byte(code)?,
        None if text.starts_with(|c: char| c.is_ascii_digit()) => byte(text)?,
        None => value::abbreviation(word, if is_ipv4 { ICMP_TYPES } else { ICMPV6_TYPES })
            .map_err(|_| word.is_not("an ICMP type"))?,
    };
    Ok(if is_ipv4 && (number == ANY || number >> 8 == CODE >> 8 | ANY) {
        Match::In(Field::IcmpType, Field::IcmpType.domain().into())
    } else if number & CODE == 0 {
        Match::equals(Field::IcmpType, number)
    } else {
        // The type and the code lie where other protocols have their source port.
        Match::equals(Field::Sport, number & !CODE)
    })
}

fn multiport(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    let protocols = [names::TCP, names::UDP, names::UDP_LITE, names::SCTP, names::DCCP];
    builder.needs_protocol(&protocols, "tcp|udp|udplite|sctp|dccp", clause.at)?;
    builder.reads_header(Some(4));
    let given = clause.need(&["source-ports", "destination-ports", "ports"])?;
    let ports: Ranges = given.value().items().map(value::ports).collect::<Result<_>>()?;
    match given.name {
        "source-ports" => builder.within(given, Field::Sport, ports),
        "destination-ports" => builder.within(given, Field::Dport, ports),
        _ if given.negated => {
            builder.within(given, Field::Sport, ports.clone());
            builder.within(given, Field::Dport, ports);
        }
        _ => {
            let any = Field::Sport.domain();
            let pairs = ports.iter().flat_map(|&range| [[range, any], [any, range]]);
            builder.require(given, value::either([Field::Sport, Field::Dport], pairs));
        }
    }
    Ok(())
}
