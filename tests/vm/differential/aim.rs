//! Harvests the values in a rule's text, in either syntax, for packets to be aimed at.
//!
//! It does not understand rules, and need not: a poor aim can only lower the count of rules hit.

use std::collections::BTreeMap;
use std::net::IpAddr;

use fastrand::Rng;

/// Something about a packet that a rule may name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trait {
    Source,
    Destination,
    Protocol,
    SourcePort,
    DestinationPort,
    Flags,
    IcmpType,
    Ttl,
    In,
    Out,
    Mac,
    State,
    Mark,
    Owner,
    Text,
    /// The type of the destination, or of the frame.
    Cast,
    Routing,
    Fragment,
}

fn announced_by(word: &str) -> Option<Trait> {
    use Trait::*;
    Some(match word {
        "-s" | "--src" | "--source" | "--src-range" | "saddr" => Source,
        "-d" | "--dst" | "--destination" | "--dst-range" | "daddr" => Destination,
        "-p" | "protocol" | "l4proto" | "nexthdr" => Protocol,
        "--sport" | "--sports" | "sport" => SourcePort,
        "--dport" | "--dports" | "--ports" | "dport" => DestinationPort,
        "--tcp-flags" | "flags" => Flags,
        "--icmp-type" | "--icmpv6-type" | "type" => IcmpType,
        "--ttl-eq" | "--ttl-lt" | "--ttl-gt" | "--hl-eq" | "--hl-lt" | "--hl-gt" | "ttl"
        | "hoplimit" => Ttl,
        // What a variable is set to may be an interface.
        "-i" | "iif" | "iifname" | "=" => In,
        "-o" | "oif" | "oifname" => Out,
        "--mac-source" => Mac,
        "--state" | "--ctstate" | "state" => State,
        "--mark" | "mark" => Mark,
        "--uid-owner" | "--gid-owner" | "skuid" | "skgid" => Owner,
        "--string" => Text,
        "--dst-type" | "--pkt-type" | "pkttype" => Cast,
        "rt" => Routing,
        "-f" | "frag" | "frag-off" => Fragment,
        _ => return None,
    })
}

#[rustfmt::skip]
const NUMBERS: [(&str, u16); 29] = [
    ("icmp", 1), ("igmp", 2), ("tcp", 6), ("udp", 17), ("gre", 47), ("esp", 50), ("ah", 51),
    ("icmpv6", 58), ("ipv6-icmp", 58), ("sctp", 132), ("udplite", 136),
    ("fin", 1), ("syn", 2), ("rst", 4), ("psh", 8), ("ack", 16), ("urg", 32), ("all", 63), ("none", 0),
    ("ssh", 22), ("domain", 53), ("http", 80), ("https", 443), ("echo-request", 8), ("echo-reply", 0),
    ("nd-router-solicit", 133), ("nd-router-advert", 134), ("nd-neighbor-solicit", 135), ("nd-neighbor-advert", 136),
];

/// The words that follow each trait's keyword.
#[derive(Clone, Debug, Default)]
pub struct Aim(BTreeMap<Trait, Vec<String>>);

impl Aim {
    /// What `text` asks for. What it negates is asked for too if `negations`.
    pub fn of(text: &str, negations: bool) -> Self {
        let mut aim = Self::default();
        let words: Vec<_> =
            text.split(|c| " \t,;{}()|\"".contains(c)).filter(|word| !word.is_empty()).collect();
        let mut current = None;
        for (at, &word) in words.iter().enumerate() {
            let before = words[at.saturating_sub(1)];
            if let Some(next) = announced_by(word) {
                let negated =
                    before == "!" || words.get(at + 1).is_some_and(|next| next.starts_with('!'));
                current = Some(if before == "ether" { Trait::Mac } else { next })
                    .filter(|_| negations || !negated);
                current.map(|next| aim.0.entry(next).or_default());
                // `tcp dport` implies its protocol.
                if !word.starts_with('-') && NUMBERS[..11].iter().any(|(name, _)| *name == before) {
                    aim.0.entry(Trait::Protocol).or_default().push(before.into());
                }
            } else if word.starts_with('-')
                || matches!(word, "counter" | "log" | "limit" | "reject")
            {
                current = None;
            } else if let Some(current) = current.filter(|_| !word.starts_with('!')) {
                aim.0.entry(current).or_default().push(word.into());
                // An interface's name is any word, so only the first can be told from what follows.
                let is_name = matches!(current, Trait::In | Trait::Out | Trait::Protocol);
                aim.0.entry(current).and_modify(|values| {
                    values.truncate(if is_name && !text.contains('{') { 1 } else { 64 })
                });
            }
        }
        aim
    }

    /// Adds the traits of `other` that this lacks.
    pub fn or(mut self, other: Self) -> Self {
        other.0.into_iter().for_each(|(key, values)| _ = self.0.entry(key).or_insert(values));
        self
    }

    pub fn names(&self, key: Trait) -> bool {
        self.0.contains_key(&key)
    }

    pub fn words(&self, key: Trait) -> impl DoubleEndedIterator<Item = &str> {
        self.0.get(&key).into_iter().flatten().map(String::as_str)
    }

    /// One of the trait's words that `parse` takes.
    pub fn pick<T>(
        &self,
        rng: &mut Rng,
        key: Trait,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Option<T> {
        rng.choice(self.words(key).filter_map(parse).collect::<Vec<_>>())
    }

    /// A number within one of the trait's ranges, or with `miss` just outside it.
    pub fn number(&self, rng: &mut Rng, key: Trait, miss: bool) -> Option<u128> {
        let range = |word: &str| {
            let word = word.split('/').next()?.trim_end_matches(':');
            let (low, high) = word
                .split_once([':', '-'])
                .filter(|_| number(word).is_none())
                .unwrap_or((word, word));
            Some((number(low)?, number(high)?))
        };
        self.pick(rng, key, range).map(|range| near(rng, range, miss))
    }

    /// The same for an address, as a number, of IPv6 or not.
    pub fn address(&self, rng: &mut Rng, key: Trait, ipv6: bool, miss: bool) -> Option<u128> {
        self.pick(rng, key, |word| network(word, ipv6)).map(|range| near(rng, range, miss))
    }
}

pub fn number(word: &str) -> Option<u128> {
    let named = NUMBERS.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
    let hex = || u128::from_str_radix(word.strip_prefix("0x")?, 16).ok();
    named.map(|&(_, number)| number.into()).or_else(hex).or_else(|| word.parse().ok())
}

/// The first and the last address of a network or a range.
pub fn network(word: &str, ipv6: bool) -> Option<(u128, u128)> {
    let host = |text: &str| match text.parse().ok()? {
        IpAddr::V4(address) => (!ipv6).then(|| address.to_bits().into()),
        IpAddr::V6(address) => ipv6.then(|| address.to_bits()),
    };
    if let Some((address, mask)) = word.split_once('/') {
        let all: u128 = if ipv6 { u128::MAX } else { u32::MAX.into() };
        let free = host(mask)
            .map(|mask| all & !mask)
            .or_else(|| Some(all.checked_shr(mask.parse().ok()?).unwrap_or(0)))?;
        return host(address).map(|address| (address & !free, address | free));
    }
    let (low, high) = word.split_once('-').unwrap_or((word, word));
    Some((host(low)?, host(high)?))
}

fn near(rng: &mut Rng, (low, high): (u128, u128), miss: bool) -> u128 {
    match (miss, rng.u8(..3)) {
        (true, 0) => low.wrapping_sub(1),
        (true, _) => high.wrapping_add(1),
        (false, 0) => low,
        (false, 1) => high,
        (false, _) => rng.u128(low.min(high)..=high),
    }
}
