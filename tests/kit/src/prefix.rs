//! Address prefixes of either family.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

/// An IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

impl Family {
    /// Both families.
    pub const ALL: [Self; 2] = [Self::V4, Self::V6];

    /// The family of `address`.
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() {
            Self::V4
        } else {
            Self::V6
        }
    }

    /// Whichever of the two values is this family's.
    pub fn pick<T>(self, v4: T, v6: T) -> T {
        if self == Self::V4 {
            v4
        } else {
            v6
        }
    }

    /// The bits in an address.
    pub fn width(self) -> u8 {
        self.pick(32, 128)
    }

    /// The address made of the leading bits of `bits`.
    pub fn address(self, bits: u128) -> IpAddr {
        self.pick(IpAddr::V4(((bits >> 96) as u32).into()), IpAddr::V6(bits.into()))
    }
}

/// An address as the leading bits of a number, so that both families share their arithmetic.
pub fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(v4) => u128::from(v4.to_bits()) << 96,
        IpAddr::V6(v6) => v6.to_bits(),
    }
}

/// A number whose leading `len` bits are set.
pub fn mask(len: u8) -> u128 {
    !u128::MAX.checked_shr(len.into()).unwrap_or(0)
}

/// The addresses that share their first `len` bits with `first`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Prefix {
    /// The lowest address.
    pub first: IpAddr,
    /// The number of bits that are fixed.
    pub len: u8,
}

impl Prefix {
    /// The prefix of `len` bits that holds `address`.
    pub fn new(address: IpAddr, len: u8) -> Self {
        Self { first: Family::of(address).address(bits(address) & mask(len)), len }
    }

    /// The prefix's family.
    pub fn family(self) -> Family {
        Family::of(self.first)
    }

    /// Whether `address` is inside. One of the other family never is.
    pub fn contains(self, address: IpAddr) -> bool {
        Family::of(address) == self.family() && bits(address) & mask(self.len) == bits(self.first)
    }

    /// The address inside whose free bits are those of `filler`.
    pub fn fill(self, filler: u128) -> IpAddr {
        self.family().address(bits(self.first) | filler & !mask(self.len))
    }

    /// The first and last address, then their neighbours outside, wrapping around.
    pub fn edges(self) -> [IpAddr; 4] {
        let first = bits(self.first);
        let last = first | !mask(self.len);
        [first, last, first.wrapping_sub(1), last.wrapping_add(1)].map(|n| self.family().address(n))
    }
}

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (address, len) = text.split_once('/')?;
            let (address, len) = (address.parse().ok()?, len.parse().ok()?);
            (len <= Family::of(address).width()).then(|| Self::new(address, len))
        };
        parse().ok_or_else(|| format!("{text:?} is not a prefix"))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.first, self.len)
    }
}
