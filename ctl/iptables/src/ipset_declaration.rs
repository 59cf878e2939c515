//! The type and options of an ipset, as its `create` line states them.

use std::fmt;
use std::time::Duration;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_image::{damaged, SetInfo};
use tsfw_input::address;
use tsfw_input::names::Names;
use tsfw_input::source::Line;
use tsfw_model::{Element, Family, Field, Range, SetOptions};

use super::value;
use super::words::{self, Word};

/// The longest timeout that ipset takes, in seconds.
pub const MAX_TIMEOUT: u32 = 2_147_483;

/// The type of an ipset.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    HashIp,
    HashNet,
}

/// What a `create` line says after the set's name. It prints as such a line has it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct IpsetDeclaration {
    pub kind: Kind,
    pub family: Family,
    /// The length of the prefix that every entry is widened to.
    pub netmask: Option<u32>,
    /// In seconds, where 0 is for ever. A set without one has no entries that expire.
    pub timeout: Option<u32>,
}

impl IpsetDeclaration {
    /// What is assumed of a set that has no `create` line.
    pub(crate) fn implied(family: Family) -> Self {
        Self { kind: Kind::HashNet, family, netmask: None, timeout: None }
    }

    pub(crate) fn parse(kind: Word<'_>, options: &[Word<'_>]) -> Result<Self> {
        const FAMILIES: Names = &[("inet", 0), ("ipv4", 0), ("inet6", 1), ("ipv6", 1)];
        let kind = match kind.raw {
            "hash:ip" | "iphash" => Kind::HashIp,
            "hash:net" | "nethash" => Kind::HashNet,
            _ => return Err(kind.unsupported("set type")),
        };
        let (mut family, mut netmask, mut timeout) = (Family::V4, None, None);
        let mut options = options.iter().copied();
        while let Some(option) = options.next() {
            let mut value = || options.next().ok_or_else(|| option.is_not("followed by its value"));
            match option.raw.trim_start_matches('-') {
                "family" => family = Family::ALL[value::keyword(value()?, FAMILIES)? as usize],
                "4" => family = Family::V4,
                "6" => family = Family::V6,
                "timeout" => timeout = Some(value::number(value()?, MAX_TIMEOUT)?),
                "netmask" if kind == Kind::HashIp => netmask = Some(value()?),
                // These tune how ipset stores a set.
                "hashsize" | "maxelem" | "bucketsize" | "initval" | "probes" | "resize" => {
                    _ = value()?
                }
                "counters" | "comment" | "skbinfo" | "forceadd" => {}
                _ => return Err(option.unsupported("option")),
            }
        }
        let bits = address::fields(family)[0].bits();
        let netmask = netmask.map(|word| value::number(word, bits)).transpose()?;
        Ok(Self { kind, family, netmask, timeout })
    }

    /// Reads the declaration that a catalog keeps for `set`.
    pub fn of(set: &SetInfo) -> Result<Self> {
        let origin = set.origin();
        let words =
            words::split(Line { file: &origin.file, number: origin.line, text: &set.declaration })?;
        let (&kind, options) = words.split_first().ok_or_else(|| damaged("a set has no type"))?;
        Self::parse(kind, options)
    }

    /// The one field of the set's key.
    pub(crate) fn key(&self) -> Field {
        address::fields(self.family)[0]
    }

    /// What it says of the elements, in the model's terms.
    pub fn options(&self) -> SetOptions {
        let seconds = self.timeout.filter(|&seconds| seconds != 0);
        let timeout = seconds.map(|seconds| Duration::from_secs(seconds.into()));
        SetOptions { is_map: false, expires: self.timeout.is_some(), timeout }
    }

    /// The addresses that an entry for `range` stands for.
    pub fn widen(&self, range: Range) -> Range {
        let bits = self.key().bits();
        let prefix = |address| Range::prefix(address, self.netmask.unwrap_or(bits), bits);
        Range::new(prefix(range.low).low, prefix(range.high).high)
    }

    /// Makes `element` what ipset would store.
    pub fn admit(&self, element: &mut Element) -> Result<()> {
        element.key[0] = self.widen(element.key[0]);
        if element.expires > Some(Duration::from_secs(MAX_TIMEOUT.into())) {
            let message = format!("a timeout in an ipset is at most {MAX_TIMEOUT} seconds");
            return Err(Diagnostic::new(message).at(&element.origin));
        }
        Ok(())
    }
}

impl fmt::Display for IpsetDeclaration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            Kind::HashIp => "hash:ip",
            Kind::HashNet => "hash:net",
        };
        write!(f, "{kind} family {}", if self.family == Family::V4 { "inet" } else { "inet6" })?;
        self.netmask.map_or(Ok(()), |len| write!(f, " netmask {len}"))?;
        self.timeout.map_or(Ok(()), |seconds| write!(f, " timeout {seconds}"))
    }
}
