//! The rule model: what every reader produces and every engine compiles.
//!
//! It knows nothing of any syntax or of any table. A match means the same here
//! whichever tool's spelling it came from, and a reader that needs more (`tcp
//! dport` also says that the protocol is TCP) adds more matches.
//!
//! This crate is a part of `tsctl`. Its interface is not promised, and may change in any release.

mod action;
mod change;
pub mod condition;
mod field;
mod prerouting;
mod rule;
mod set;

use serde::{Deserialize, Serialize};
use tsfw_common::diagnostic::Origin;
pub use tsfw_common::ranges::{Range, Ranges};
pub use tsfw_datapath::chain::Hook;
pub use tsfw_datapath::packet::Family;
pub use tsfw_datapath::verdict::Reject;

pub use self::action::{Limit, Log, LogTarget, Recent, RecentOperation, RecentQuery};
pub use self::change::{Change, ElementVerb, Neighbour, Place};
pub use self::field::Field;
pub use self::prerouting::{add_prerouting_table, add_raw_chain, add_table, RAW_PRIORITY};
pub use self::rule::{Action, Lookup, Masked, Match, Rule, SetRef, Text};
pub use self::set::{Element, Flush, Provenance, Set};

/// An index into [`Ruleset::tables`].
pub type TableId = usize;
/// An index into [`Ruleset::chains`].
pub type ChainId = u32;
/// An index into [`Ruleset::sets`].
pub type SetId = u32;

/// What a rule that matched says.
pub type Verdict = tsfw_datapath::verdict::Verdict<ChainId>;

/// Everything that one network namespace is to enforce.
#[derive(Clone, Debug, Default)]
pub struct Ruleset {
    pub tables: Vec<Table>,
    pub chains: Vec<Chain>,
    pub sets: Vec<Set>,
    pub flushes: Vec<Flush>,
    /// The tables that came from an image, and not from text.
    pub restored: Vec<TableId>,
}

/// The language that a table's rules were written in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Syntax {
    Nftables,
    ClassBench,
    Iptables,
}

impl Syntax {
    /// The language of a rule in such a table. One that a change added may be in that of nftables.
    pub fn of_rule(self, text: &str) -> Self {
        match (self, text.as_bytes()) {
            (Self::ClassBench, [b'@', ..]) | (Self::Iptables, [] | [b'-' | b'!', ..]) => self,
            _ => Self::Nftables,
        }
    }
}

/// The packets that a table's base chains see.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum TableFamily {
    Ip,
    Ip6,
    Inet,
}

impl TableFamily {
    /// Whether packets of `family` are among them.
    pub fn sees(self, family: Family) -> bool {
        !matches!((self, family), (Self::Ip, Family::V6) | (Self::Ip6, Family::V4))
    }

    /// The name that nftables gives it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ip => "ip",
            Self::Ip6 => "ip6",
            Self::Inet => "inet",
        }
    }
}

/// A namespace for chains and sets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    pub family: TableFamily,
    pub name: String,
    pub syntax: Syntax,
}

/// What a base chain does with a packet that no rule decided.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    #[default]
    Accept,
    Drop,
}

/// Where a base chain is attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Base {
    pub hook: Hook,
    pub priority: i32,
    pub policy: Policy,
}

/// Rules in the order they are tried.
#[derive(Clone, Debug)]
pub struct Chain {
    pub table: TableId,
    pub name: String,
    /// `None` for a chain that only jumps reach.
    pub base: Option<Base>,
    pub rules: Vec<Rule>,
    pub origin: Origin,
}
