//! The matches that `-m` names. A new one is a row in [`MATCHES`] and a function.

use tsfw_common::diagnostic::Result;
use tsfw_datapath::key::NO_OWNER;
use tsfw_input::address;
use tsfw_input::names::{self, Names, ADDRESS_TYPES, ICMP, ICMPV6, SCTP, TCP, UDP};
use tsfw_input::source::quoted;
use tsfw_model::{Family, Field, Hook, Lookup, Match, Range, Ranges, SetRef};

use super::builder::Builder;
use super::extension::{setting, test, Clause, Extension};
use super::given::Given;
use super::words::Word;
use super::{headers, stateful, transport, value};

#[rustfmt::skip]
const MATCHES: &[Extension] = &[
    transport::TCP, transport::UDP, transport::SCTP, transport::ICMP, transport::ICMP6,
    transport::MULTIPORT, stateful::LIMIT, stateful::RECENT, stateful::STRING,
    transport::DCCP, headers::LENGTH, headers::DSCP, headers::TOS, headers::ECN, headers::TCPMSS,
    headers::ESP, headers::AH, headers::IPCOMP, headers::FRAG, headers::MH,
    Extension { name: "comment", options: &[setting(&["comment"], 1)], build: comment },
    Extension { name: "state", options: &[test(&["state"], 1)], build: state },
    Extension { name: "conntrack", options: &[test(&["ctstate"], 1)], build: state },
    Extension { name: "iprange", options: &[test(&["src-range"], 1), test(&["dst-range"], 1)], build: iprange },
    Extension { name: "addrtype", options: &[test(&["src-type"], 1), test(&["dst-type"], 1)], build: addrtype },
    Extension { name: "owner", options: &[test(&["uid-owner"], 1), test(&["gid-owner"], 1)], build: owner },
    Extension { name: "mac", options: &[test(&["mac-source"], 1)], build: mac },
    Extension { name: "pkttype", options: &[test(&["pkt-type"], 1)], build: pkttype },
    Extension { name: "mark", options: &[test(&["mark"], 1)], build: mark },
    Extension { name: "set", options: &[test(&["match-set", "set"], 2)], build: set },
    Extension {
        name: "ttl",
        options: &[test(&["ttl-eq", "ttl"], 1), setting(&["ttl-lt"], 1), setting(&["ttl-gt"], 1)],
        build: |builder, clause| hops(builder, clause, Family::V4, ["ttl-eq", "ttl-lt", "ttl-gt"]),
    },
    Extension {
        name: "hl",
        options: &[test(&["hl-eq", "hl"], 1), setting(&["hl-lt"], 1), setting(&["hl-gt"], 1)],
        build: |builder, clause| hops(builder, clause, Family::V6, ["hl-eq", "hl-lt", "hl-gt"]),
    },
    Extension {
        name: "rt",
        options: &[test(&["rt-type"], 1), test(&["rt-segsleft"], 1), test(&["rt-len"], 1)],
        build: routing_header,
    },
];

/// The match that `-m` names.
pub fn named(word: Word<'_>) -> Result<&'static Extension> {
    let name = word.text();
    let name = if matches!(&*name, "icmpv6" | "ipv6-icmp") { "icmp6" } else { &name };
    MATCHES.iter().find(|known| known.name == name).ok_or_else(|| word.unsupported("match"))
}

/// The match whose options may follow `-p protocol` with no `-m`.
pub fn implied(protocol: Word<'_>) -> Option<&'static Extension> {
    Some(match value::protocol(protocol).ok()? {
        TCP => &transport::TCP,
        UDP => &transport::UDP,
        SCTP => &transport::SCTP,
        ICMP => &transport::ICMP,
        ICMPV6 => &transport::ICMP6,
        names::DCCP => &transport::DCCP,
        names::ESP => &headers::ESP,
        names::AH => &headers::AH,
        names::MOBILITY => &headers::MH,
        _ => return None,
    })
}

fn comment(_: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    clause.some().map(drop)
}

fn state(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    // A bit for each `CtState`, then those of `Field::CtNat`.
    #[rustfmt::skip]
    const STATES: Names = &[
        ("ESTABLISHED", 1), ("RELATED", 2), ("NEW", 4), ("UNTRACKED", 8), ("INVALID", 16),
        ("SNAT", 0x100), ("DNAT", 0x200),
    ];
    let given = &clause.some()?[0];
    let bits =
        value::flags(given.value(), if given.name == "state" { &STATES[..5] } else { STATES })?;
    let (states, nat) = (value::members(bits & 0xff), u128::from(bits >> 8));
    if nat == 0 {
        let states: Ranges = states.collect();
        // The field has room for more than the five states.
        let states = if given.negated { states.complement(Range::new(0, 4)) } else { states };
        builder.rule.require(Match::In(Field::CtState, states));
        return Ok(());
    }
    let fields = [Field::CtState, Field::CtNat];
    let [any_state, any_nat] = fields.map(Field::domain);
    let translated =
        (1..4).filter(|bits| bits & nat != 0).map(|bits| [any_state, Range::only(bits)]);
    builder.require(
        given,
        value::either(fields, states.map(|state| [state, any_nat]).chain(translated)),
    );
    Ok(())
}

fn iprange(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    let family = builder.scope.family;
    for given in clause.some()? {
        let field = address::fields(family)[usize::from(given.name == "dst-range")];
        builder.within(given, field, value::addresses(given.value(), family)?);
    }
    Ok(())
}

fn addrtype(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    for given in clause.some()? {
        let side = usize::from(given.name == "dst-type");
        let field = [Field::SaddrMainType, Field::DaddrMainType][side];
        if builder.scope.family == Family::V6 {
            ipv6_addrtype(builder, given, address::fields(Family::V6)[side], field)?;
            continue;
        }
        let types = given.value().items().map(|item| address_type(item, ADDRESS_TYPES));
        builder.within(given, field, types.collect::<Result<Ranges>>()?);
    }
    Ok(())
}

fn address_type(word: Word<'_>, types: Names) -> Result<Range> {
    value::abbreviation(word, types).map(|number| Range::only(number.into()))
}

/// ip6tables tells three types from the address alone, and wants all that are listed.
/// It asks the routing table for the others, and wants one of them.
fn ipv6_addrtype(
    builder: &mut Builder<'_>,
    given: &Given<'_>,
    address: Field,
    route: Field,
) -> Result<()> {
    let unspecified = Range::only(0);
    let multicast = Range::prefix(0xff << 120, 8, 128);
    let mapped = Range::prefix(0xffff << 32, 96, 128);
    let unicast = Ranges::from_iter([unspecified, multicast, mapped]).complement(address.domain());
    let mut conditions = Vec::new();
    let mut routes = Vec::new();
    for item in given.value().items() {
        let number = value::abbreviation(item, ADDRESS_TYPES)?;
        match ADDRESS_TYPES[number as usize].0 {
            "unspec" => conditions.push(Match::In(address, unspecified.into())),
            "unicast" => conditions.push(Match::In(address, unicast.clone())),
            "multicast" => conditions.push(Match::In(address, multicast.into())),
            "local" | "anycast" => routes.push(Range::only(number.into())),
            // Any route that rejects: from "blackhole" to "throw".
            "unreachable" => routes.push(Range::new(6, 9)),
            _ => return Err(value::wrong_family(item, Family::V6)),
        }
    }
    if !routes.is_empty() {
        conditions.push(Match::In(route, routes.into_iter().collect()));
    }
    if given.negated && conditions.len() > 1 {
        return Err(given.value().unsupported("negating the IPv6 address types"));
    }
    conditions.into_iter().for_each(|condition| builder.require(given, condition));
    Ok(())
}

fn owner(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    builder.not_at(&[Hook::Prerouting, Hook::Input, Hook::Forward], clause.at)?;
    for given in clause.some()? {
        let (field, find, kind): (_, fn(&str) -> _, _) = match given.name {
            "uid-owner" => (Field::Uid, names::user, "user"),
            _ => (Field::Gid, names::group, "group"),
        };
        let (word, max) = (given.value(), NO_OWNER - 1);
        // Names have dashes too.
        let ids = match value::registered(word, max, find, kind) {
            Ok(id) => Range::only(id.into()),
            Err(error) => {
                value::range(word, '-', max, |id| value::number(id, max)).map_err(|_| error)?
            }
        };
        builder.within(given, field, ids);
    }
    Ok(())
}

fn mac(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    builder.not_at(&[Hook::Output], clause.at)?;
    let given = &clause.some()?[0];
    let address = address::ether(&given.value().text());
    let address = address.ok_or_else(|| given.value().is_not("an Ethernet address"))?;
    builder.within(given, Field::EtherSaddr, Range::only(address));
    Ok(())
}

fn pkttype(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    #[rustfmt::skip]
    const TYPES: Names = &[
        ("unicast", 0), ("host", 0), ("broadcast", 1), ("bcast", 1), ("multicast", 2), ("mcast", 2),
        ("otherhost", 3),
    ];
    let given = &clause.some()?[0];
    builder.require(given, Match::equals(Field::PktType, value::keyword(given.value(), TYPES)?));
    Ok(())
}

fn mark(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    let given = &clause.some()?[0];
    let word = given.value();
    let number = |text| value::number(word.part(text), u32::MAX).map(u128::from);
    let (mark, mask) = match word.raw.trim_matches('"').split_once('/') {
        Some((mark, mask)) => (number(mark)?, number(mask)?),
        None => (number(word.raw)?, u32::MAX.into()),
    };
    builder.require(given, value::masked(Field::Mark, mask, mark));
    Ok(())
}

fn set(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    let given = &clause.some()?[0];
    let (name, family) = (given.value().text(), builder.scope.family);
    let id = (builder.scope.set)(&name).ok_or_else(|| {
        let message = format!("there is no {} set {}", value::family_name(family), quoted(&name));
        given
            .value()
            .error(message)
            .help(format!("give the output of `ipset save` too, or --set {name}=LIST"))
    })?;
    // A set of addresses has one dimension, and ignores the further directions.
    let sides = given.values[1].items().map(|item| value::keyword(item, &[("src", 0), ("dst", 1)]));
    let field = address::fields(family)[sides.collect::<Result<Vec<_>>>()?[0] as usize];
    let lookup = Lookup::of([field], SetRef::Named(id));
    builder.require(given, Match::Member { lookup, negated: false });
    Ok(())
}

/// `ttl` or `hl`, whose options for "equal", "less" and "greater" are `names`.
fn hops(
    builder: &mut Builder<'_>,
    clause: &Clause<'_>,
    family: Family,
    names: [&str; 3],
) -> Result<()> {
    builder.only_for(family, clause.at)?;
    let given = clause.need(&names)?;
    let hops = value::number(given.value(), 0xff)?.into();
    let outside = |low, high| Match::In(Field::Ttl, Range::new(low, high).into()).negate();
    let condition = match names.iter().position(|&name| name == given.name) {
        Some(1) => outside(hops, 0xff),
        Some(2) => outside(0, hops),
        _ => Match::equals(Field::Ttl, hops),
    };
    builder.require(given, condition);
    Ok(())
}

fn routing_header(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    builder.only_for(Family::V6, clause.at)?;
    builder.rule.require(Match::equals(Field::HasRt, 1u8));
    for given in &clause.options {
        let word = given.value();
        let number = |word| value::number(word, u32::MAX);
        let (field, values) = match given.name {
            "rt-type" => (Field::RtType, Some(Range::only(number(word)?.into()))),
            "rt-segsleft" => {
                (Field::RtSegmentsLeft, Some(value::range(word, ':', u32::MAX, number)?))
            }
            // In bytes, where the header counts eight at a time, less the first eight.
            _ => {
                let bytes = number(word)?;
                let len = (bytes / 8).checked_sub(1).filter(|_| bytes % 8 == 0);
                (Field::RtLen, len.map(|len| Range::only(len.into())))
            }
        };
        builder.within(
            given,
            field,
            Ranges::from_iter(values).intersection(&field.domain().into()),
        );
    }
    Ok(())
}
