//! Addresses as `nft` spells them.
//!
//! It leaves IPv4 to `inet_aton`, which also takes one number for the whole address, and
//! parts in hexadecimal. Its short forms differ from those of iptables: `10/8` is not
//! 10.0.0.0/8 but 0.0.0.10/8. Where the two readings differ, the address is refused.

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

/// Reads the forms that only `nft` has. `None` if `text` is none of them.
fn ipv4(text: &str) -> Option<Result<Network, String>> {
    if let Some((first, last)) = text.split_once('-') {
        let is_clear = |end: &str| !end.contains('.') || padded(end).is_none();
        let [first, last] = [first, last].map(|end| inet_aton(end).filter(|_| is_clear(end)));
        return Some(Network::parse(&format!("{}-{}", first?, last?)));
    }
    let (written, len) = match text.split_once('/') {
        Some((written, len)) => (written, Some(len.parse().ok().filter(|&len| len <= 32)?)),
        None => (text, None),
    };
    let spell = |address: Ipv4Addr| match len {
        Some(len) => {
            let low = Range::prefix(address.to_bits().into(), len, 32).low;
            format!("{}/{len}", Ipv4Addr::from_bits(low as u32))
        }
        None => address.to_string(),
    };
    let to_nft = spell(inet_aton(written)?);
    // A bare number is a mask or a whole address, and nothing else.
    let to_iptables = padded(written).filter(|_| len.is_some() || written.contains('.')).map(spell);
    Some(match to_iptables.filter(|other| *other != to_nft) {
        Some(other) => Err(format!(
            "{} is {to_nft} to nft, but {other} to iptables; write the one that is meant",
            quoted(text)
        )),
        None => Network::parse(&to_nft),
    })
}

/// Up to four numbers, of which the last fills the bytes that are left.
fn inet_aton(text: &str) -> Option<Ipv4Addr> {
    let is_octal = |part: &str| matches!(part.as_bytes(), [b'0', b'0'..=b'9', ..]);
    // An octet with a leading zero is more often padded than octal, and is refused as such.
    let part = |part| number(part).filter(|_| !(is_octal(part) && text.contains('.')));
    let parts: Vec<_> = text.split('.').take(5).map(part).collect::<Option<_>>()?;
    let (&last, octets) = parts.split_last().filter(|(_, octets)| octets.len() < 4)?;
    let last_bits = 32 - 8 * octets.len();
    let fits = last >> last_bits == 0 && octets.iter().all(|&octet| octet <= 0xff);
    let high = octets.iter().filter(|_| fits).fold(0, |high, octet| high << 8 | octet);
    fits.then(|| Ipv4Addr::from_bits((high << last_bits | last) as u32))
}

/// What iptables makes of fewer than four octets: it adds zeros at the end.
fn padded(text: &str) -> Option<Ipv4Addr> {
    let missing = 3usize.checked_sub(text.matches('.').count()).filter(|&missing| missing > 0)?;
    let (_, address) = address::host(&format!("{text}{}", ".0".repeat(missing))).ok()?;
    Some(Ipv4Addr::from_bits(address as u32))
}
