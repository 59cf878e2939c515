//! Rules drawn from a BGP table, as the papers drew theirs.

use std::net::{IpAddr, Ipv4Addr};

use fastrand::Rng;
use tsfw_kit::classbench::{Rule, ANY_PORT};
use tsfw_kit::files;

/// An IPv4 prefix, which sorts just before its extensions.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    pub first: u32,
    pub len: u8,
}

impl Prefix {
    pub fn new(address: IpAddr, len: u8) -> Self {
        let first = (tsfw_kit::prefix::bits(address) >> 96) as u32;
        Self { first: first & !Self { first, len }.free(), len }
    }

    fn free(self) -> u32 {
        u32::MAX.checked_shr(self.len.into()).unwrap_or(0)
    }

    pub fn last(self) -> u32 {
        self.first | self.free()
    }

    pub fn covers(self, other: Self) -> bool {
        self.len <= other.len && (self.first..=self.last()).contains(&other.first)
    }
}

/// A source and a destination.
pub type Pair = [Prefix; 2];

pub fn rules(pairs: &[Pair]) -> Vec<Rule> {
    let rule = |pair: &Pair| {
        let [saddr, daddr] = pair
            .map(|own| tsfw_kit::prefix::Prefix::new(Ipv4Addr::from(own.first).into(), own.len));
        Rule { saddr, daddr, sport: ANY_PORT, dport: ANY_PORT, proto: None }
    };
    pairs.iter().map(rule).collect()
}

/// The distinct `pairs`, sorted.
pub fn distinct(pairs: &[Pair]) -> Vec<Pair> {
    let mut pairs = pairs.to_vec();
    pairs.sort_unstable();
    pairs.dedup();
    pairs
}

/// `count` pairs, with each address from its own `pool`.
pub fn draw(pools: [&[Prefix]; 2], count: usize, seed: u64) -> Vec<Pair> {
    let mut rng = Rng::with_seed(seed);
    (0..count).map(|_| pools.map(|pool| pool[rng.usize(..pool.len())])).collect()
}

/// How many resolvers it takes to resolve every two of `pairs` against each other.
pub fn pairwise_resolvers(pairs: &[Pair]) -> usize {
    let pairs = distinct(pairs);
    let mut resolvers = Vec::new();
    for &[source, destination] in &pairs {
        let longer = pairs[pairs.partition_point(|other| other[0] <= source)..].iter();
        let below = longer.take_while(|other| source.covers(other[0]));
        let crossing =
            below.filter(|other| other[1] != destination && other[1].covers(destination));
        resolvers.extend(crossing.map(|other| [other[0], destination]));
    }
    resolvers.sort_unstable();
    resolvers.dedup();
    resolvers.len() - pairs.iter().filter(|pair| resolvers.binary_search(pair).is_ok()).count()
}

/// The IPv4 routes, sorted.
pub struct Routes {
    pub prefixes: Vec<Prefix>,
    /// The autonomous system that each comes from.
    pub origins: Vec<u32>,
}

impl Routes {
    pub fn read() -> Option<Self> {
        let text = files::read(&files::shared("lists/ipasn6_20151101.dat.gz")?).unwrap();
        let route = |line: &str| {
            let (address, rest) = line.split_once('/')?;
            let (len, origin) = rest.split_once('\t')?;
            let address = address.parse::<Ipv4Addr>().ok()?.into();
            Some((Prefix::new(address, len.parse().ok()?), origin.parse::<u32>().ok()?))
        };
        let mut routes: Vec<_> = text.lines().filter_map(route).collect();
        routes.retain(|(prefix, _)| prefix.len != 0);
        routes.sort_unstable();
        let (prefixes, origins) = routes.into_iter().unzip();
        Some(Self { prefixes, origins })
    }

    /// `count` pairs from the whole table.
    pub fn pairs(&self, count: usize) -> Vec<Pair> {
        draw([&self.prefixes; 2], count, 1)
    }
}
