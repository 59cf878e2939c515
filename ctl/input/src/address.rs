//! Addresses, networks and address ranges, as every format spells them.

use std::net::{Ipv4Addr, Ipv6Addr};

use tsfw_model::{Family, Field, Range};

use crate::source::quoted;

/// Some consecutive addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network {
    pub family: Family,
    pub range: Range,
    /// Whether it was written with bits set beyond its prefix.
    pub has_host_bits: bool,
}

/// The source and the destination address of `family`.
pub fn fields(family: Family) -> [Field; 2] {
    match family {
        Family::V4 => [Field::Saddr4, Field::Daddr4],
        Family::V6 => [Field::Saddr6, Field::Daddr6],
    }
}

fn bits(family: Family) -> u32 {
    if family == Family::V4 {
        32
    } else {
        128
    }
}

/// A number of up to three digits at the start of `bytes`, and what follows it.
#[inline(always)]
fn small_number(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let digit = |byte: u8| u32::from(byte & 0xf);
    match *bytes {
        [a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', ref rest @ ..] => {
            Some((digit(a) * 100 + digit(b) * 10 + digit(c), rest))
        }
        [a @ b'1'..=b'9', b @ b'0'..=b'9', ref rest @ ..] => Some((digit(a) * 10 + digit(b), rest)),
        [a @ b'0'..=b'9', ref rest @ ..] => Some((digit(a), rest)),
        _ => None,
    }
}

/// The dotted quad at the start of `bytes`, and what follows it.
///
/// Large lists consist of little else, and this is much cheaper than `str::parse`.
#[inline(always)]
fn dotted_quad(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let (a, [b'.', rest @ ..]) = small_number(bytes)? else { return None };
    let (b, [b'.', rest @ ..]) = small_number(rest)? else { return None };
    let (c, [b'.', rest @ ..]) = small_number(rest)? else { return None };
    let (d, rest) = small_number(rest)?;
    (a | b | c | d <= 0xff).then_some((a << 24 | b << 16 | c << 8 | d, rest))
}

/// One IPv4 or IPv6 address.
pub fn host(text: &str) -> Result<(Family, u128), String> {
    match dotted_quad(text.as_bytes()) {
        Some((address, [])) => Ok((Family::V4, address.into())),
        _ => match text.parse::<Ipv6Addr>() {
            Ok(address) => Ok((Family::V6, address.to_bits())),
            Err(_) => Err(why_not_a_host(text)),
        },
    }
}

/// An Ethernet address.
pub fn ether(text: &str) -> Option<u128> {
    let mut octets = text.split(':').map(|octet| u8::from_str_radix(octet, 16).ok());
    let address = (0..6).try_fold(0, |address, _| Some(address << 8 | u128::from(octets.next()??)));
    address.filter(|_| octets.next().is_none())
}

/// Whether `text` starts as an IPv4 or IPv6 address does.
#[inline]
pub fn starts_with_host(text: &str) -> bool {
    let ipv6 = || text.split(|c: char| c != ':' && !c.is_ascii_hexdigit()).next().map(host);
    match text.bytes().find(|byte| !byte.is_ascii_hexdigit()) {
        Some(b'.') => dotted_quad(text.as_bytes()).is_some(),
        Some(b':') => ipv6().is_some_and(|host| host.is_ok()),
        _ => false,
    }
}

#[cold]
fn why_not_a_host(text: &str) -> String {
    let reading = |radix| {
        let octets = text.split('.').map(|octet| {
            let digits = octet.bytes().all(|byte| byte.is_ascii_digit()).then_some(octet)?;
            u8::from_str_radix(digits, if octet.starts_with('0') { radix } else { 10 }).ok()
        });
        <[u8; 4]>::try_from(octets.collect::<Option<Vec<_>>>()?).ok().map(Ipv4Addr::from)
    };
    let text = quoted(text);
    match (reading(10), reading(8)) {
        (Some(decimal), Some(octal)) if decimal != octal => format!(
            "{text} has a leading zero: it is {decimal} in decimal, but {octal} to tools that read octal"
        ),
        (Some(decimal), _) => format!("{text} has a leading zero; write {decimal}"),
        _ => format!("{text} is not an IP address"),
    }
}

impl Network {
    /// Parses `ADDRESS`, `ADDRESS/LENGTH`, `ADDRESS/MASK` or `FIRST-LAST`.
    pub fn parse(text: &str) -> Result<Self, String> {
        if let Some((network, "")) = Self::leading_ipv4(text) {
            return Ok(network);
        }
        if let Some((first, last)) = text.split_once('-') {
            let (family, low) = host(first.trim_ascii()).map_err(|why| {
                if first.contains(['.', ':']) {
                    why
                } else {
                    why_not_a_host(text)
                }
            })?;
            return match host(last.trim_ascii())? {
                (other, _) if other != family => Err(format!("`{text}` mixes IPv4 and IPv6")),
                (_, high) if high < low => Err(format!("the range `{text}` ends before it starts")),
                (_, high) => {
                    Ok(Self { family, range: Range::new(low, high), has_host_bits: false })
                }
            };
        }
        let (address, mask) = text.split_once('/').map_or((text, None), |(a, m)| (a, Some(m)));
        let (family, address) = host(address.trim_ascii())?;
        let len = mask.map_or(Ok(bits(family)), |mask| prefix_length(mask.trim_ascii(), family))?;
        let range = Range::prefix(address, len, bits(family));
        Ok(Self { family, range, has_host_bits: address != { range.low } })
    }

    /// The IPv4 address or prefix at the start of `text`, and what follows it.
    #[inline]
    pub fn leading_ipv4(text: &str) -> Option<(Self, &str)> {
        let (address, rest) = dotted_quad(text.as_bytes())?;
        let (len, rest) = match rest {
            [b'/', rest @ ..] => small_number(rest).filter(|&(len, _)| len <= 32)?,
            _ => (32, rest),
        };
        let host = (u64::from(u32::MAX) >> len) as u32;
        let range = Range::new((address & !host).into(), (address | host).into());
        let network = Self { family: Family::V4, range, has_host_bits: address & host != 0 };
        Some((network, &text[text.len() - rest.len()..]))
    }

    /// Whether it is every address of its family.
    pub fn is_everything(&self) -> bool {
        self.range == Range::prefix(0, 0, bits(self.family))
    }

    /// The IPv4 addresses that `::ffff:a.b.c.d` stands for; any other network as it is.
    pub fn unmapped(self) -> Self {
        let Range { low, high } = self.range;
        if low >> 32 != 0xffff || high >> 32 != 0xffff {
            return self;
        }
        let range = Range::new(low & 0xffff_ffff, high & 0xffff_ffff);
        Self { family: Family::V4, range, ..self }
    }
}

fn prefix_length(mask: &str, family: Family) -> Result<u32, String> {
    let bits = bits(family);
    let len = match mask.contains(['.', ':']).then(|| host(mask)) {
        Some(Ok((of, mask))) if of == family => {
            let mask = mask << (128 - bits);
            Some(mask.leading_ones()).filter(|&len| len == mask.count_ones())
        }
        _ => mask.parse().ok().filter(|&len| len <= bits),
    };
    len.ok_or_else(|| {
        format!("{} is neither a prefix length from 0 to {bits} nor a netmask", quoted(mask))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn dotted_quads_are_read_as_the_standard_library_reads_them(
            text in "([0-2]?[0-9]{1,2}\\.){2,4}[0-9]{0,4}",
        ) {
            let expected = text.parse::<Ipv4Addr>().ok().map(|a| (Family::V4, a.to_bits().into()));
            prop_assert_eq!(host(&text).ok(), expected);
        }
    }

    #[test]
    fn bad_networks_say_why() {
        for (text, why) in [
            ("192.0.2.0/33", "from 0 to 32"),
            ("192.0.2.0/", "from 0 to 32"),
            ("192.0.2.0/255.0.255.0", "netmask"),
            ("::/129", "from 0 to 128"),
            ("192.0.2.9-192.0.2.1", "ends before"),
            ("192.0.2.9-::1", "mixes"),
            ("192.0.2.256", "not an IP address"),
            ("bad-host.example", "`bad-host.example` is not"),
            ("192.0.2.09", "write 192.0.2.9"),
        ] {
            assert!(Network::parse(text).unwrap_err().contains(why), "{text}");
        }
    }
}
