//! Warnings about lists that are read rightly, but block what a host cannot do without.
//!
//! Feeds of bogons are meant for a link to the internet, and list all that never comes from there.

use tsfw_common::diagnostic::Diagnostic;
use tsfw_input::address::Network;
use tsfw_model::{Element, Family, Range, Ranges};

use crate::{spelling, List};

/// The address of a packet that a list is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Source,
    Destination,
}

/// Addresses that should seldom be blocked.
pub struct Caution {
    networks: &'static [&'static str],
    what: &'static str,
}

pub const PRIVATE: Caution = Caution {
    networks: &[
        "10.0.0.0/8",
        "100.64.0.0/10",
        "127.0.0.0/8",
        "169.254.0.0/16",
        "172.16.0.0/12",
        "192.168.0.0/16",
        "::1",
        "fc00::/7",
        "fe80::/10",
    ],
    what: "private or loopback addresses are blocked",
};

impl Side {
    /// What a link needs on this side of its packets.
    pub fn needs(self) -> Caution {
        match self {
            Self::Source => {
                Caution { networks: &["0.0.0.0"], what: "the source of DHCP requests is blocked" }
            }
            Self::Destination => Caution {
                networks: &["255.255.255.255", "224.0.0.0/24", "ff02::/16"],
                what: "broadcast or multicast is blocked, which DHCP and discovery need",
            },
        }
    }
}

impl Caution {
    /// A warning, if `blocked` has some of these addresses that `allowed` has not.
    pub fn check(
        &self,
        blocked: &List,
        allowed: Option<&List>,
        advice: &str,
    ) -> Option<Diagnostic> {
        let mut hits = Vec::new();
        for family in Family::ALL {
            let allowed = allowed.map_or(&[][..], |list| list.of(family));
            let allowed: Ranges = allowed.iter().map(|entry| entry.key[0]).collect();
            let exposed = allowed.complement(Range::new(0, u128::MAX));
            let parse = |&name| Some((name, Network::parse(name).ok()?));
            let networks = self.networks.iter().filter_map(parse);
            let networks = Vec::from_iter(networks.filter(|(_, network)| network.family == family));
            // A large list is gone through once, for the few entries that matter.
            let is_near = |entry: &&Element| {
                networks.iter().any(|(_, network)| overlap(entry.key[0], network.range))
            };
            let near = Vec::from_iter(blocked.of(family).iter().filter(is_near));
            for (name, network) in &networks {
                let exposed = exposed.intersection(&network.range.into());
                let hit =
                    near.iter().find(|it| exposed.iter().any(|&part| overlap(it.key[0], part)));
                hits.extend(hit.map(|entry| (*name, &entry.origin)));
            }
        }
        let names = Vec::from_iter(hits.iter().map(|&(name, _)| name)).join(", ");
        Some(Diagnostic::new(format!("{}, in {names}; {advice}", self.what)).at(hits.first()?.1))
    }
}

fn overlap(a: Range, b: Range) -> bool {
    a.low <= b.high && b.low <= a.high
}

/// A warning for each family of which `list` has every address: in one entry such as
/// `0.0.0.0/0`, or in ascending ones, as a table of all countries does. The list then `does` that.
pub fn everything(list: &List, does: &str) -> impl Iterator<Item = Diagnostic> {
    Family::ALL.into_iter().filter_map(move |family| {
        let last = Range::prefix(0, 0, spelling::bits(family)).high;
        let mut next = 0;
        let closing = list.of(family).iter().find(|entry| {
            let Range { low, high } = entry.key[0];
            if low <= next {
                next = next.max(high.saturating_add(1));
            }
            low <= next && high == last
        })?;
        let family = family_name(family);
        let message = format!("with this entry, the list {does} every {family} address");
        Some(Diagnostic::new(message).at(&closing.origin))
    })
}

pub fn family_name(family: Family) -> &'static str {
    match family {
        Family::V4 => "IPv4",
        Family::V6 => "IPv6",
    }
}
