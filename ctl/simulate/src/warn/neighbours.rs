//! Finds rules that block IPv6 neighbour discovery.
//!
//! Unlike ARP it passes the firewall. Without it IPv6 works until the neighbour
//! cache runs out, which is long after whoever loaded the rules has left.

use std::collections::BTreeSet;
use std::time::Duration;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_image::Image;
use tsfw_list::BLOCKLIST;
use tsfw_model::{Field, Match, Range, Ruleset, SetRef};

use super::blame::blame;
use crate::{describe, Firewall, Outcome};

/// The most interface names that are tried.
const MAX_INTERFACES: usize = 256;

/// Each side asks for the other's address, and is answered.
const EXCHANGE: [&str; 4] = [
    "icmpv6 fe80::2 > ff02::1:ff00:1 type nd-neighbor-solicit length 72",
    "icmpv6 fe80::2 > fe80::1 type nd-neighbor-advert length 72",
    "icmpv6 fe80::1 > ff02::1:ff00:2 type nd-neighbor-solicit length 72 hook output",
    "icmpv6 fe80::1 > fe80::2 type nd-neighbor-advert length 72 hook output",
];

/// A warning, if discovery fails on every interface. `ruleset` is the source of `image`.
pub fn blocked_discovery(image: &Image, ruleset: Option<&Ruleset>) -> Result<Option<Diagnostic>> {
    let firewall = Firewall::new(image, Duration::ZERO)?;
    let Some(stopped) = first_stopped(&firewall, None)? else { return Ok(None) };
    for interface in ruleset.into_iter().flat_map(interfaces).take(MAX_INTERFACES) {
        if first_stopped(&firewall, Some(interface))?.is_none() {
            return Ok(None);
        }
    }
    let consequence = "blocks IPv6 neighbour discovery, without which IPv6 stops working";
    let chain = stopped.decision.and_then(|it| firewall.source_map().chain(it.by.slot));
    let help = if chain.is_some_and(|chain| chain.table == BLOCKLIST) {
        "no rule can get ahead of a blocklist: exempt fe80::/10 and ff02::/16 with --allow"
    } else {
        "accept ICMPv6 types 133 to 136 first: icmpv6 type { nd-router-solicit, \
         nd-router-advert, nd-neighbor-solicit, nd-neighbor-advert } accept"
    };
    Ok(Some(blame(&firewall, &stopped, consequence)?.help(help)))
}

fn first_stopped(firewall: &Firewall<'_>, interface: Option<u128>) -> Result<Option<Outcome>> {
    for description in EXCHANGE {
        let mut packet = describe(description).map_err(Diagnostic::new)?;
        if let Some(interface) = interface {
            packet.state(Field::Iif, interface);
            packet.state(Field::Oif, interface);
        }
        let outcome = firewall.outcome(&packet)?;
        if !outcome.passes() {
            return Ok(Some(outcome));
        }
    }
    Ok(None)
}

/// A name for each interface or wildcard that the rules mention, other than the loopback.
fn interfaces(ruleset: &Ruleset) -> BTreeSet<u128> {
    let is_interface = |field: &Field| matches!(field, Field::Iif | Field::Oif);
    let mut names = BTreeSet::new();
    let mut keyed: Vec<_> =
        ruleset.sets.iter().map(|set| (set.key.clone(), &set.elements)).collect();
    for rule in ruleset.chains.iter().flat_map(|chain| &chain.rules) {
        for condition in &rule.matches {
            if let Match::In(Field::Iif | Field::Oif, ranges) = condition {
                names.extend(ranges.iter().map(|range| range.low));
            }
        }
        keyed.extend(rule.lookups().into_iter().filter_map(|lookup| match &lookup.set {
            SetRef::Anonymous(elements) => Some((lookup.plain_fields()?.to_vec(), elements)),
            SetRef::Named(_) => None,
        }));
    }
    for (fields, elements) in keyed {
        let Some(index) = fields.iter().position(is_interface) else { continue };
        names.extend(elements.iter().map(|element| element.key[index].low));
    }
    names.retain(|&name| !Range::interface("lo", false).is_some_and(|lo| lo.contains(name)));
    names
}
