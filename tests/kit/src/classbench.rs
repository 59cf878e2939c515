//! ClassBench's rules and headers, and their text.

use std::fmt::{self, Write};
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::prefix::{Family, Prefix};

/// TCP's protocol number.
pub const TCP: u8 = 6;
/// UDP's protocol number.
pub const UDP: u8 = 17;
/// Every port.
pub const ANY_PORT: RangeInclusive<u16> = 0..=u16::MAX;

/// A packet's five fields. Whatever the protocol, the ports are its header's first four bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Header {
    /// The source address.
    pub saddr: IpAddr,
    /// The destination address.
    pub daddr: IpAddr,
    /// The source port.
    pub sport: u16,
    /// The destination port.
    pub dport: u16,
    /// The transport protocol.
    pub proto: u8,
}

/// A condition on the five fields.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Rule {
    /// The source addresses.
    pub saddr: Prefix,
    /// The destination addresses.
    pub daddr: Prefix,
    /// The source ports.
    pub sport: RangeInclusive<u16>,
    /// The destination ports.
    pub dport: RangeInclusive<u16>,
    /// The transport protocol, or `None` for any.
    pub proto: Option<u8>,
}

impl Rule {
    /// Whether `header` meets every condition.
    pub fn matches(&self, header: &Header) -> bool {
        self.saddr.contains(header.saddr)
            && self.daddr.contains(header.daddr)
            && self.sport.contains(&header.sport)
            && self.dport.contains(&header.dport)
            && self.proto.is_none_or(|proto| proto == header.proto)
    }

    /// The same conditions as nftables spells them, without a verdict.
    pub fn nft(&self) -> String {
        let ip = self.saddr.family().pick("ip", "ip6");
        let [saddr, daddr] = [self.saddr, self.daddr].map(|prefix| {
            if prefix.len == prefix.family().width() {
                prefix.first.to_string()
            } else {
                prefix.to_string()
            }
        });
        let mut words = vec![format!("{ip} saddr {saddr} {ip} daddr {daddr}")];
        let layer = match self.proto {
            Some(TCP) => "tcp",
            Some(UDP) => "udp",
            _ => "th",
        };
        let any_port = self.sport == ANY_PORT && self.dport == ANY_PORT;
        if layer == "th" || any_port {
            words.extend(self.proto.map(|proto| format!("meta l4proto {proto}")));
        }
        for (field, ports) in [("sport", &self.sport), ("dport", &self.dport)] {
            match (*ports.start(), *ports.end()) {
                (0, u16::MAX) => {}
                (low, high) if low == high => words.push(format!("{layer} {field} {low}")),
                (low, high) => words.push(format!("{layer} {field} {low}-{high}")),
            }
        }
        words.join(" ")
    }
}

/// Parses each line that is not blank.
pub fn parse<T: FromStr<Err = String>>(text: &str) -> Result<Vec<T>, String> {
    let lines = text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty());
    lines.map(|(line, n)| line.parse().map_err(|error| format!("line {n}: {error}"))).collect()
}

/// One line for each item.
pub fn lines<T: fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().fold(String::new(), |mut text, item| {
        writeln!(text, "{item}").unwrap();
        text
    })
}

fn number<T: FromStr>(word: &str) -> Result<T, String> {
    word.parse().map_err(|_| format!("{word:?} is not a number that fits its field"))
}

fn protocol(word: &str) -> Result<Option<u8>, String> {
    let hex = |digits: &str| u8::from_str_radix(digits.strip_prefix("0x")?, 16).ok();
    match word.split_once('/').map(|(value, mask)| (hex(value), hex(mask))) {
        Some((Some(_), Some(0))) => Ok(None),
        Some((Some(value), Some(0xff))) => Ok(Some(value)),
        _ => Err(format!("{word:?} is neither one protocol nor all")),
    }
}

impl FromStr for Rule {
    type Err = String;

    fn from_str(line: &str) -> Result<Self, String> {
        let words: Vec<_> = line.trim_start_matches('@').split_whitespace().collect();
        let [saddr, daddr, sport0, ":", sport1, dport0, ":", dport1, proto, ..] = words[..] else {
            return Err(format!("{line:?} is not a ClassBench rule"));
        };
        Ok(Self {
            saddr: saddr.parse()?,
            daddr: daddr.parse()?,
            sport: number(sport0)?..=number(sport1)?,
            dport: number(dport0)?..=number(dport1)?,
            proto: protocol(proto)?,
        })
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "@{}\t{}\t", self.saddr, self.daddr)?;
        for ports in [&self.sport, &self.dport] {
            write!(f, "{} : {}\t", ports.start(), ports.end())?;
        }
        let (value, mask) = self.proto.map_or((0, 0), |proto| (proto, 0xff));
        write!(f, "0x{value:02x}/0x{mask:02X}\t0x0000/0x0000")
    }
}

impl FromStr for Header {
    type Err = String;

    fn from_str(line: &str) -> Result<Self, String> {
        let address = |word: &str| {
            word.parse().or_else(|_| number::<u32>(word).map(|v4| IpAddr::V4(v4.into())))
        };
        let words: Vec<_> = line.split_whitespace().collect();
        let [saddr, daddr, sport, dport, proto, ..] = words[..] else {
            return Err(format!("{line:?} is not a ClassBench header"));
        };
        Ok(Self {
            saddr: address(saddr)?,
            daddr: address(daddr)?,
            sport: number(sport)?,
            dport: number(dport)?,
            proto: number(proto)?,
        })
    }
}

impl Header {
    /// The addresses' family.
    pub fn family(&self) -> Family {
        Family::of(self.saddr)
    }
}

impl fmt::Display for Header {
    /// ClassBench writes an IPv4 address as one number. IPv6 keeps its usual form.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for address in [self.saddr, self.daddr] {
            match address {
                IpAddr::V4(v4) => write!(f, "{}\t", v4.to_bits())?,
                IpAddr::V6(v6) => write!(f, "{v6}\t")?,
            }
        }
        write!(f, "{}\t{}\t{}", self.sport, self.dport, self.proto)
    }
}
