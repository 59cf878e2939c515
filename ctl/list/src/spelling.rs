//! The ways in which feeds write one entry, beyond those that rule files have.

use std::net::Ipv4Addr;

use tsfw_input::address::{self, Network};
use tsfw_model::{Family, Range};

/// What stands between the two ends of a range.
pub const LINKS: [&str; 5] = ["-", "–", "—", "..", "to "];

/// Advisories write dots and colons so, lest anyone click on an address.
const DEFANGED: [(&str, &str); 6] =
    [("[.]", "."), ("(.)", "."), ("{.}", "."), ("[dot]", "."), ("(dot)", "."), ("[:]", ":")];

/// An entry, and what was unusual in how it was written.
#[derive(Clone, Copy)]
pub struct Entry {
    pub network: Network,
    /// It came after `!`.
    pub is_exception: bool,
    /// It has leading zeros, which fill every octet up to three digits.
    pub is_padded: bool,
    pub has_port: bool,
}

impl From<Network> for Entry {
    fn from(network: Network) -> Self {
        Self { network, is_exception: false, is_padded: false, has_port: false }
    }
}

/// Reads an entry, or says why `text` is none.
pub fn parse(text: &str) -> Result<Entry, String> {
    Network::parse(text).map(Entry::from).or_else(|why| parse_unusual(text).ok_or(why))
}

/// The addresses that `cell` stands for. This is quick to turn down words and numbers.
pub fn network(cell: &str) -> Option<Network> {
    let count = |sign| cell.bytes().filter(|&byte| byte == sign).count();
    let is_likely = count(b'.') >= 3 || count(b':') >= 7 || cell.contains("::");
    let is_defanged = || cell.contains("dot]") || cell.contains("dot)") || cell.contains("[:]");
    (cell.len() < 128 && (is_likely || is_defanged()))
        .then(|| Some(parse(cell).ok()?.network))
        .flatten()
}

/// An address that is written as one number, as IP2Location does.
pub fn decimal(cell: &str) -> Option<Network> {
    let value: u128 = cell.parse().ok()?;
    let family = if value > u32::MAX.into() { Family::V6 } else { Family::V4 };
    Some(Network { family, range: Range::only(value), has_host_bits: false })
}

fn parse_unusual(text: &str) -> Option<Entry> {
    let (text, is_exception) = text.strip_prefix('!').map_or((text, false), |rest| (rest, true));
    let text = DEFANGED.iter().fold(text.to_owned(), |text, (from, to)| text.replace(from, to));
    let text = match text.split_once("://") {
        Some((_scheme, host)) if !host.contains('/') => host,
        Some(_) => return None,
        None => &text,
    };
    let (text, has_port) = without_port(trim(text));
    let ends = LINKS.iter().find_map(|link| text.split_once(link));
    let (first, last) = ends.map_or((text, None), |(first, last)| (first, Some(last)));
    let (first, mask) = first.split_once('/').map_or((first, None), |(a, mask)| (a, Some(mask)));

    let mut is_padded = false;
    let mut plain = |address: &str| {
        let unpadded = unpadded(trim(address));
        is_padded |= unpadded.as_ref().is_some_and(|unpadded| unpadded.len() < 15);
        unpadded.or_else(|| starred(address)).unwrap_or_else(|| trim(address).into())
    };
    let mut text = plain(first);
    text.extend(mask.map(|mask| format!("/{}", trim(mask))));
    text.extend(last.map(|last| format!("-{}", plain(last))));
    Some(Entry { network: Network::parse(&text).ok()?, is_exception, is_padded, has_port })
}

fn trim(text: &str) -> &str {
    text.trim_matches([' ', '\t', ',', '|', '"', '\''])
}

/// The address in `192.0.2.1:80`, `[2001:db8::1]:80` or `[2001:db8::1]`, and whether it had a port.
fn without_port(text: &str) -> (&str, bool) {
    let with_port = text.rsplit_once(':').filter(|(host, port)| {
        port.parse::<u16>().is_ok() && (host.ends_with(']') || !host.contains(':'))
    });
    let host = with_port.map_or(text, |(host, _)| host);
    let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    (bracketed.unwrap_or(host), with_port.is_some())
}

/// `192.0.2.1` for `192.000.002.001`.
fn unpadded(address: &str) -> Option<String> {
    let octets = address.split('.').map(|octet| octet.parse().ok().filter(|_| octet.len() == 3));
    let octets: [u8; 4] = octets.collect::<Option<Vec<_>>>()?.try_into().ok()?;
    Some(Ipv4Addr::from(octets).to_string())
}

/// `192.0.2.0/24` for `192.0.2.*`.
fn starred(address: &str) -> Option<String> {
    let start = address.trim_end_matches(".*");
    let stars = (address.len() - start.len()) / 2;
    (1..4).contains(&stars).then(|| format!("{start}{}/{}", ".0".repeat(stars), 32 - 8 * stars))
}

/// The first thing in `text` that looks like a dotted quad.
pub fn first_quad(text: &str) -> Option<&str> {
    let mut runs = text.split(|c: char| !c.is_ascii_digit() && c != '.');
    runs.find(|run| run.split('.').filter(|octet| !octet.is_empty()).count() == 4)
}

/// Whether there is an address anywhere in `text`.
pub fn occurs_in(text: &str) -> bool {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !".:/[]".contains(c));
    words.flat_map(|word| [word, word.rsplit(':').next().unwrap_or(word)]).any(|word| {
        network(word.trim_start_matches('[').trim_end_matches(']')).or(network(word)).is_some()
    })
}

/// Whether `text` is an address or a failed attempt at one.
pub fn resembles_address(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_digit() || c == '.')
        || address::starts_with_host(text)
}

pub fn bits(family: Family) -> u32 {
    address::fields(family)[0].bits()
}

/// The prefix length that `255.255.255.0`, or Cisco's `0.0.0.255`, stands for.
pub fn mask_length(cell: &str) -> Option<u32> {
    let is_inverse = cell.starts_with("0.") && cell != "0.0.0.0";
    let mask =
        (is_inverse || cell.starts_with("255.")).then(|| cell.parse::<Ipv4Addr>().ok())??;
    let mask = if is_inverse { !mask.to_bits() } else { mask.to_bits() };
    (mask.leading_ones() == mask.count_ones()).then(|| mask.count_ones())
}

/// The prefix length in `24`, `/24` or a mask.
pub fn length(cell: &str) -> Option<u32> {
    // A spreadsheet may write 24 as `24.0`.
    let number = cell.trim_start_matches('/').parse().ok().filter(|it: &f64| it.fract() == 0.0);
    let number = number.filter(|number| (0.0..=u32::MAX.into()).contains(number));
    number.map(|number| number as u32).or_else(|| mask_length(cell))
}

/// The network of `len` bits around `host`.
pub fn with_length(host: Network, len: u32) -> Option<Network> {
    let (low, bits) = (host.range.low, bits(host.family));
    let range = (len <= bits).then(|| Range::prefix(low, len, bits))?;
    Some(Network { range, has_host_bits: low != { range.low }, ..host })
}

/// The `count` addresses from `first` on.
pub fn with_count(first: Network, count: u128) -> Option<Network> {
    let high = first.range.low.checked_add(count.checked_sub(1)?)?;
    let range = Range::new(first.range.low, high);
    (high <= Range::prefix(0, 0, bits(first.family)).high).then_some(Network { range, ..first })
}

/// The addresses from `first` to `last`, if they are in that order.
pub fn with_last(first: Network, last: Network) -> Option<Network> {
    let range = Range::new(first.range.low, last.range.high);
    (first.family == last.family && range.low <= range.high).then_some(Network { range, ..first })
}

pub fn is_host(network: Network) -> bool {
    network.range.low == network.range.high
}
