//! Addresses as `nft` spells them.
//!
//! It also takes one number for a whole IPv4 address. So `10/8` is 0.0.0.10/8 to it, and
//! not 10.0.0.0/8 as it is to iptables. Where the two readings differ, the address is refused.

use std::net::Ipv4Addr;

use tsfw_input::address::{self, Network};
use tsfw_input::names::number;
use tsfw_input::source::quoted;
use tsfw_model::{Family, Range};

/// Reads an address, a prefix or a range, which is expected to be of `family`.
pub fn parse(text: &str, family: Family) -> Result<Network, String> {
    // The length of a prefix is a number like any other, so a leading zero makes it octal.
    if let Some((written, len)) = text.split_once('/')
        && len.len() > 1
        && len.starts_with('0')
        && let Some(len) = number(len)
    {
        return parse(&format!("{written}/{len}"), family);
    }
    Network::parse(text).or_else(|why| ipv4(text).filter(|_| family == Family::V4).ok_or(why)?)
}

/// Reads numbers in the place of IPv4 addresses. `None` if `text` has something else there.
fn ipv4(text: &str) -> Option<Result<Network, String>> {
    if let Some((first, last)) = text.split_once('-') {
        let [first, last] = [first, last].map(|end| end.parse().ok().or_else(|| numbered(end)));
        return Some(Network::parse(&format!("{}-{}", first?, last?)));
    }
    let Some((written, len)) = text.split_once('/') else {
        return Some(Network::parse(&numbered(text)?.to_string()));
    };
    let len = len.parse().ok().filter(|&len| len <= 32)?;
    let prefix = |address: Ipv4Addr| {
        let low = Range::prefix(address.to_bits().into(), len, 32).low;
        format!("{}/{len}", Ipv4Addr::from_bits(low as u32))
    };
    let text = quoted(text);
    Some(match [numbered(written), padded(written)].map(|address| address.map(prefix)) {
        [Some(to_nft), Some(to_iptables)] if to_nft != to_iptables => Err(format!(
            "{text} is {to_nft} to nft, but {to_iptables} to iptables; write the one that is meant"
        )),
        [Some(to_nft), _] => Network::parse(&to_nft),
        [None, to_iptables] => Err(format!("{text} lacks some octets; write {}", to_iptables?)),
    })
}

/// The address that `text` is the number of.
fn numbered(text: &str) -> Option<Ipv4Addr> {
    number(text)?.try_into().ok().map(Ipv4Addr::from_bits)
}

/// What iptables makes of fewer than four octets: it adds zeros at the end.
fn padded(text: &str) -> Option<Ipv4Addr> {
    let missing = 3usize.checked_sub(text.matches('.').count()).filter(|&missing| missing > 0)?;
    let (_, address) = address::host(&format!("{text}{}", ".0".repeat(missing))).ok()?;
    Some(Ipv4Addr::from_bits(address as u32))
}
