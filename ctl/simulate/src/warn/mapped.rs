//! Finds IPv4-mapped addresses, such as `::ffff:192.0.2.1`, in rules and sets for IPv6.
//!
//! A server with one socket for both families logs its IPv4 clients so, and ban tools copy
//! that. But the packets of such a client are IPv4, and no IPv6 address matches them.

use std::net::Ipv4Addr;

use tsfw_common::diagnostic::{Diagnostic, Origin};
use tsfw_model::{Element, Field, Match, Range, Rule, Ruleset, SetRef};

/// `::ffff:0:0/96`. Rules that drop all of it are sound: they are against forged packets.
const MAPPED: Range = Range::new(0xffff_0000_0000, 0xffff_ffff_ffff);

/// An IPv4 address that is written as a mapped one, and where.
type Found<'a> = (Ipv4Addr, &'a Origin);

/// A warning, if `ruleset` has such addresses.
pub fn in_ruleset(ruleset: &Ruleset) -> Option<Diagnostic> {
    let sets = ruleset.sets.iter().flat_map(|set| among(&set.key, &set.elements));
    warning(sets.chain(ruleset.chains.iter().flat_map(|chain| &chain.rules).flat_map(of_rule)))
}

/// A warning, if `elements`, whose keys are of these `fields`, have such addresses.
pub fn in_elements(fields: &[Field], elements: &[Element]) -> Option<Diagnostic> {
    warning(among(fields, elements))
}

/// A warning, if `rule` has such addresses.
pub fn in_rule(rule: &Rule) -> Option<Diagnostic> {
    warning(of_rule(rule).into_iter())
}

fn warning<'a>(mut found: impl Iterator<Item = Found<'a>>) -> Option<Diagnostic> {
    let (address, origin) = found.next()?;
    let mut elsewhere = Vec::from_iter(found.map(|(_, origin)| origin));
    elsewhere.retain(|&other| other != origin);
    elsewhere.dedup();
    let message = format!(
        "::ffff:{address} is IPv4-mapped: the packets of {address} are IPv4, and never match it"
    );
    let warning = Diagnostic::new(message).at(origin).also_at(elsewhere.into_iter().cloned());
    Some(warning.help("put the address without `::ffff:` in a rule or a set for IPv4"))
}

fn first_address(field: Field, range: Range) -> Option<Ipv4Addr> {
    let is_ipv6 = matches!(field, Field::Saddr6 | Field::Daddr6);
    let is_part = MAPPED.contains(range.low) && MAPPED.contains(range.high) && range != MAPPED;
    (is_ipv6 && is_part).then(|| Ipv4Addr::from_bits(range.low as u32))
}

fn among<'a>(fields: &[Field], elements: &'a [Element]) -> impl Iterator<Item = Found<'a>> {
    elements.iter().filter_map(move |element| {
        let mut key = fields.iter().zip(&element.key);
        Some((key.find_map(|(&field, &range)| first_address(field, range))?, &element.origin))
    })
}

fn of_rule(rule: &Rule) -> Vec<Found<'_>> {
    let mut found = Vec::new();
    for condition in rule.conditions() {
        if let Match::In(field @ (Field::Saddr6 | Field::Daddr6), ranges) = condition {
            // A negated match names what it leaves out.
            let gaps = ranges.windows(2).map(|it| Range::new(it[0].high + 1, it[1].low - 1));
            let mut named = ranges.iter().copied().chain(gaps);
            let address = named.find_map(|range| first_address(*field, range));
            found.extend(address.map(|address| (address, &rule.origin)));
        }
    }
    for lookup in rule.lookups() {
        if let (Some(fields), SetRef::Anonymous(elements)) = (lookup.plain_fields(), &lookup.set) {
            found.extend(among(&fields, elements));
        }
    }
    found
}
