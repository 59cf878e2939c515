//! Seeded rule sets. The same arguments always give the same rules.

use std::collections::HashSet;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use fastrand::Rng;

use crate::classbench::{Rule, ANY_PORT, TCP, UDP};
use crate::prefix::{bits, mask, Family, Prefix};

/// A kind of rule set. The first three imitate ClassBench's families in outline only.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Shape {
    /// Hosts and subnets on both sides, and one service
    Acl,
    /// Many wildcard addresses, and ranges of ports
    Firewall,
    /// Every mix of prefix lengths
    Mixed,
    /// Few addresses at every length, in no order, so that rules overlap, repeat and shadow
    Tangle,
}

/// How much a prefix covers.
#[derive(Clone, Copy)]
enum Scope {
    Any,
    Region,
    Site,
    Subnet,
    Host,
}

const SERVICES: [u16; 16] =
    [21, 22, 23, 25, 53, 80, 110, 123, 143, 161, 389, 443, 993, 3306, 5432, 8080];

impl Shape {
    /// Every shape.
    pub const ALL: [Self; 4] = [Self::Acl, Self::Firewall, Self::Mixed, Self::Tangle];

    /// The weights of source and destination scopes.
    fn scopes(self) -> &'static [(u32, (Scope, Scope))] {
        use Scope::*;
        match self {
            Self::Acl => &[
                (45, (Host, Host)),
                (20, (Subnet, Host)),
                (12, (Host, Subnet)),
                (10, (Subnet, Subnet)),
                (6, (Site, Host)),
                (3, (Host, Site)),
                (3, (Any, Host)),
                (1, (Subnet, Any)),
            ],
            Self::Firewall => &[
                (32, (Any, Host)),
                (14, (Any, Subnet)),
                (14, (Host, Any)),
                (10, (Subnet, Any)),
                (12, (Host, Host)),
                (10, (Subnet, Subnet)),
                (4, (Region, Host)),
                (3, (Site, Region)),
                (1, (Any, Any)),
            ],
            Self::Mixed | Self::Tangle => &[
                (20, (Host, Host)),
                (20, (Subnet, Subnet)),
                (15, (Site, Subnet)),
                (15, (Host, Site)),
                (12, (Site, Site)),
                (6, (Region, Subnet)),
                (5, (Site, Any)),
                (5, (Any, Host)),
                (2, (Region, Region)),
            ],
        }
    }
}

struct Generator {
    rng: Rng,
    family: Family,
    shape: Shape,
    addresses: Vec<IpAddr>,
}

impl Generator {
    fn new(count: usize, family: Family, shape: Shape, seed: u64) -> Self {
        let mut new = Self { rng: Rng::with_seed(seed), family, shape, addresses: Vec::new() };
        let mut wanted = count + 8;
        if shape == Shape::Tangle {
            new.addresses.extend([0, u128::MAX].map(|bits| family.address(bits)));
            wanted = count.isqrt() + 4;
        }
        while new.addresses.len() < wanted {
            let address = new.address();
            new.addresses.push(address);
        }
        new
    }

    fn weighted<T: Clone>(&mut self, choices: &[(u32, T)]) -> T {
        let mut left = self.rng.u32(..choices.iter().map(|choice| choice.0).sum::<u32>());
        for (weight, choice) in choices {
            match left.checked_sub(*weight) {
                Some(rest) => left = rest,
                None => return choice.clone(),
            }
        }
        unreachable!("the draw is below the sum of the weights")
    }

    /// Most addresses branch off an earlier one, which makes prefixes cluster and nest.
    fn address(&mut self) -> IpAddr {
        let filler = self.rng.u128(..);
        if self.addresses.is_empty() || self.rng.u8(..8) == 0 {
            let unicast = self.family.pick(self.rng.u8(128..224), self.rng.u8(0x20..0x30));
            return self.family.address(u128::from(unicast) << 120 | filler >> 8);
        }
        let kept = mask(self.rng.u8(8..self.family.width()));
        self.family.address(bits(self.known_address()) & kept | filler & !kept)
    }

    fn known_address(&mut self) -> IpAddr {
        self.addresses[self.rng.usize(..self.addresses.len())]
    }

    fn prefix(&mut self, scope: Scope) -> Prefix {
        let family = self.family;
        let (usual, lengths) = match scope {
            _ if self.shape == Shape::Tangle => (self.rng.u8(..=32), 0..=family.width()),
            Scope::Any => (0, 0..=0),
            Scope::Region => family.pick((8, 1..=11), (12, 3..=28)),
            Scope::Site => family.pick((16, 12..=23), (32, 29..=47)),
            Scope::Subnet => family.pick((24, 24..=31), (64, 48..=64)),
            Scope::Host => family.pick((32, 32..=32), (128, 128..=128)),
        };
        let len = if self.rng.bool() { usual } else { self.rng.u8(lengths) };
        Prefix::new(self.known_address(), len)
    }

    /// Ports that are left open `open` times in a hundred.
    fn ports(&mut self, open: u32) -> RangeInclusive<u16> {
        if self.rng.u32(..100) < open {
            return ANY_PORT;
        }
        let service = SERVICES[self.rng.usize(..SERVICES.len())];
        let port = self.rng.u16(..);
        let span = self.rng.u16(..) >> self.rng.u8(..16);
        self.weighted(&[
            (55, service..=service),
            (20, port..=port),
            (10, 1024..=u16::MAX),
            (3, 0..=1023),
            (10, port..=port.saturating_add(span)),
            (1, 0..=0),
            (1, u16::MAX..=u16::MAX),
        ])
    }

    fn rule(&mut self) -> Rule {
        let (source, destination) = self.weighted(self.shape.scopes());
        let icmp = self.family.pick(1, 58);
        let proto = self.weighted(&[
            (60, Some(TCP)),
            (25, Some(UDP)),
            (4, Some(icmp)),
            (1, Some(47)),
            (10, None),
        ]);
        let (open_sport, open_dport) = match (self.shape, proto) {
            (Shape::Tangle, _) => (60, 40),
            (Shape::Acl, Some(TCP | UDP)) => (100, 15),
            (_, Some(TCP | UDP)) => (75, 25),
            _ => (100, 100),
        };
        Rule {
            saddr: self.prefix(source),
            daddr: self.prefix(destination),
            sport: self.ports(open_sport),
            dport: self.ports(open_dport),
            proto,
        }
    }
}

/// The logarithm of the number of headers that `rule` matches.
fn breadth(rule: &Rule) -> u32 {
    let free = |prefix: Prefix| u32::from(prefix.family().width() - prefix.len);
    let ports = rule.sport.len().ilog2() + rule.dport.len().ilog2();
    free(rule.saddr) + free(rule.daddr) + ports + if rule.proto.is_some() { 0 } else { 8 }
}

/// `count` rules. Except in a tangle they all differ, and the narrow ones come first.
pub fn rules(count: usize, family: Family, shape: Shape, seed: u64) -> Vec<Rule> {
    let mut generator = Generator::new(count, family, shape, seed);
    let stream = std::iter::repeat_with(|| generator.rule());
    if shape == Shape::Tangle {
        return stream.take(count).collect();
    }
    let mut seen = HashSet::with_capacity(count);
    let mut rules: Vec<_> = stream.filter(|rule| seen.insert(rule.clone())).take(count).collect();
    rules.sort_by_cached_key(breadth);
    rules
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::classbench::{lines, parse};

    #[test]
    fn rules_follow_the_seed_and_survive_their_text() {
        for (family, shape) in Family::ALL.into_iter().flat_map(|f| Shape::ALL.map(|s| (f, s))) {
            let made = rules(300, family, shape, 1);
            assert_eq!(made.len(), 300);
            assert_ne!(made, rules(300, family, shape, 2));
            assert_eq!(parse(&lines(made)), Ok(rules(300, family, shape, 1)));
        }
    }
}
