//! Spells the conditions of a resolving rule as nftables does.

use tsfw_input::names::PROTOCOLS;
use tsfw_model::{Family, Field, Range, Ranges, Region};
use tsfw_nft::print::{addresses, between, interface};
use tsfw_nft::types::CT_STATES;

fn selector(field: Field) -> Option<&'static str> {
    Some(match field {
        Field::Family => "meta nfproto",
        Field::Saddr4 => "ip saddr",
        Field::Daddr4 => "ip daddr",
        Field::Saddr6 => "ip6 saddr",
        Field::Daddr6 => "ip6 daddr",
        Field::Proto => "meta l4proto",
        Field::Sport => "th sport",
        Field::Dport => "th dport",
        Field::Iif => "iifname",
        Field::Oif => "oifname",
        Field::Mark => "meta mark",
        Field::CtState => "ct state",
        Field::CtMark => "ct mark",
        _ => return None,
    })
}

fn value(field: Field, range: Range) -> String {
    let protocol = |number: u128| {
        let known = PROTOCOLS.iter().find(|known| u128::from(known.1) == number);
        known.map_or_else(|| number.to_string(), |known| known.0.into())
    };
    match field {
        Field::Family => if range.low == 0 { "ipv4" } else { "ipv6" }.into(),
        Field::Saddr4 | Field::Daddr4 => addresses(Family::V4, range),
        Field::Saddr6 | Field::Daddr6 => addresses(Family::V6, range),
        Field::Proto if range.low == range.high => protocol(range.low),
        Field::Iif | Field::Oif => format!("\"{}\"", interface(range)),
        Field::CtState => {
            let states = (0..).zip(CT_STATES).filter(|&(number, _)| range.contains(number));
            states.map(|(_, state)| state.0).collect::<Vec<_>>().join(", ")
        }
        _ => between(range, |number| number.to_string()),
    }
}

fn condition(field: Field, values: &Ranges) -> Option<String> {
    let (selector, rest) = (selector(field)?, values.complement(field.domain()));
    let negated = rest.len() < values.len() && field != Field::CtState;
    let (operator, values) = if negated { ("!= ", &rest) } else { ("", values) };
    if matches!(field, Field::Iif | Field::Oif) && !values.iter().all(|range| range.is_prefix()) {
        return None;
    }
    let list = values.iter().map(|&range| value(field, range)).collect::<Vec<_>>().join(", ");
    let list = if list.contains(", ") { format!("{{ {list} }}") } else { list };
    Some(format!("{selector} {operator}{list}"))
}

/// The conditions of a rule that matches `region`.
pub fn conditions(region: &Region<'_>) -> String {
    let addressed = [Field::Saddr4, Field::Daddr4, Field::Saddr6, Field::Daddr6];
    let family_is_plain = addressed.into_iter().any(|field| region.values(field).is_some());
    let fields = region.fields().iter().filter(|own| !(own.0 == Field::Family && family_is_plain));
    let spelled: Vec<_> = fields.map(|(field, values)| condition(*field, values)).collect();
    let mut words: Vec<&str> = spelled.iter().flatten().map(String::as_str).collect();
    if words.len() < spelled.len() || !region.is_only_ranges() {
        words.push("(with the other conditions of both)");
    }
    words.join(" ")
}
