//! What the actions with side effects are given.

use std::time::Duration;

pub use tsfw_datapath::recent::{Operation as RecentOperation, Query as RecentQuery};

use super::{Expression, Family, Lookup, NatKind, Range};

/// A token bucket, which starts full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    /// So many packets or bytes pass in each `period`.
    pub rate: u64,
    pub period: Duration,
    /// For packets, the size of the bucket, where 0 means 5. For bytes, what
    /// the bucket holds beyond `rate`.
    pub burst: u32,
    /// Whether it counts bytes, rather than packets.
    pub bytes: bool,
    /// Whether the rule goes on with the packets that exceed the rate, rather than the others.
    pub over: bool,
}

impl Limit {
    /// iptables' `--limit RATE/PERIOD`, which rounds the time between packets down to 100 µs.
    pub fn iptables(rate: u32, period: Duration, burst: u32) -> Self {
        let ticks = (period.as_micros() / 100).checked_div(rate.into()).unwrap_or(0);
        let period = Duration::from_micros(ticks as u64 * 100);
        Self { rate: 1, period, burst, bytes: false, over: false }
    }
}

/// A use of a table of recently seen addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recent {
    /// Rules with the same name and family share a table, in whatever chain they are.
    pub name: String,
    pub family: Family,
    /// The bits of the address that count. For IPv4, the low 32.
    ///
    /// In iptables a table keeps the mask of the first rule that names it, so
    /// its reader gives that mask to the later ones.
    pub mask: u128,
    pub query: RecentQuery,
}

impl Recent {
    /// What tells its table from the others.
    pub fn table(&self) -> (String, u8) {
        (self.name.clone(), self.family as u8)
    }
}

/// A log entry for the packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Log {
    /// As written. Control characters are escaped when it is compiled.
    pub prefix: String,
    pub to: LogTarget,
}

/// Where a log entry goes, besides `tsctl monitor`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogTarget {
    /// To the kernel's log.
    Syslog {
        /// From 0 (emerg) to 7 (debug). Both tools default to 4.
        level: u8,
        /// The kernel's `NF_LOG_*` bits: TCP sequence 0x01, TCP options 0x02, IP
        /// options 0x04, user 0x08, MAC header 0x20.
        flags: u8,
    },
    /// To the listener of an NFLOG group.
    Group {
        group: u16,
        /// The most bytes of the packet to send.
        snap_len: Option<u32>,
        /// How many packets may gather before they are sent. 0: the listener's choice.
        threshold: u16,
    },
}

/// An allowance of bytes, which only a load fills up again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Quota {
    pub bytes: u64,
    /// How many of them count as used when it is loaded.
    pub used: u64,
    /// Whether the rule goes on with the packets that exceed it, rather than the others.
    pub over: bool,
    /// All rules that give one name share one quota. It must tell it from those of other tables.
    pub name: Option<Box<str>>,
}

/// A translation of one end of a connection.
#[derive(Clone, Debug, PartialEq)]
pub struct Nat {
    pub kind: NatKind,
    pub to: NatTarget,
    /// Whether the search for a free port starts at random.
    pub random: bool,
    /// Whether every port is chosen at random.
    pub fully_random: bool,
    /// Whether a client gets the same address of a range, whatever it connects to.
    pub persistent: bool,
    /// If given, this port becomes the lowest of the range, and the others keep their distance.
    pub base_port: Option<u16>,
}

impl Nat {
    /// A translation with no flags.
    pub fn new(kind: NatKind, to: NatTarget) -> Self {
        Self { kind, to, random: false, fully_random: false, persistent: false, base_port: None }
    }
}

/// The addresses and ports that a connection can be given.
///
/// Addresses are taken to be of the packet's family. In a table for both families, the rule
/// needs a condition that keeps the other one out.
#[derive(Clone, Debug, PartialEq)]
pub enum NatTarget {
    /// What is `None` stays as it is, if the kernel can arrange that.
    Apart { addresses: Option<Choice>, ports: Option<Choice> },
    /// A map has the addresses in the first column of its data, and the ports in the second.
    Mapped(Box<Lookup>),
}

/// Some values, of which the kernel picks one.
#[derive(Clone, Debug, PartialEq)]
pub enum Choice {
    Range(Range),
    /// One value or, if it is [a map's](Expression::Map), the whole range that the map has.
    Value(Expression),
}

impl Choice {
    pub fn expression(&self) -> Option<&Expression> {
        if let Self::Value(expression) = self {
            Some(expression)
        } else {
            None
        }
    }
}
