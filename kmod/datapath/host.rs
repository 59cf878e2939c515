// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the datapath needs from the program around it.

use super::chain::Partition;
use super::key::{Fact, Key};
use super::set::SetKey;
use super::table::{Link, RangeMap, Tuple};
use super::verdict::Verdict;

/// A rule in a ruleset. The number after a chain's last rule is its policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Position {
    /// The chain's slot.
    pub slot: u32,
    /// The rule's number in the chain, from 0.
    pub rule: u32,
}

/// Something that a lookup did.
pub enum Event<'a> {
    /// It began to search a chain from this rule on.
    Search(Position),
    /// It entered a partition.
    Partition(Partition),
    /// It probed a tuple table and got this link.
    Tuple(Tuple, Link),
    /// It searched a range map and got this link.
    RangeMap(RangeMap, Link),
    /// It came to a list of so many candidates.
    List(u32),
    /// It asked a set.
    Set {
        /// The set's slot, or 0 for an anonymous one.
        slot: u32,
        /// What it asked for.
        key: &'a SetKey<'a>,
        /// The answer.
        found: bool,
    },
    /// It found that a rule matches, and with what verdict.
    Match(Position, Verdict),
}

/// An observer of lookups. The default sees nothing and costs nothing.
pub trait Trace {
    /// Called for each thing that a lookup does.
    #[inline(always)]
    fn event(&mut self, _event: Event<'_>) {}
}

/// The surroundings of one packet: the kernel, or `tsctl`'s model of it.
pub trait Host: Trace {
    /// Fills the lanes of `fact` in `key`.
    fn fetch(&mut self, fact: Fact, key: &mut Key);

    /// Counts the packet for a rule or a policy.
    fn count(&mut self, position: Position);

    /// The ruleset's clock: nanoseconds since it was loaded.
    fn now(&mut self) -> u64;
}

/// The host of a bare header: it adds no facts, counts nothing, and its clock stands at 0.
pub struct Detached;

impl Trace for Detached {}

impl Host for Detached {
    fn fetch(&mut self, _fact: Fact, _key: &mut Key) {}

    fn count(&mut self, _position: Position) {}

    fn now(&mut self) -> u64 {
        0
    }
}
