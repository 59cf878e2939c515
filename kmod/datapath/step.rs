// SPDX-License-Identifier: MIT OR GPL-2.0

//! Steps: the tests and actions of a rule that its candidates do not cover.

use super::action::{Limit, Log};
use super::chain::Chain;
use super::host::{Event, Host};
use super::key::{Lane, Words};
use super::recent::Recent;
use super::segment::Segments;
use super::set::{Entry, Set, SetKey};
use super::table::Link;
use super::text::Text;
use super::verdict::Verdict;
use super::walk::Walk;
use super::wire::{record, Array, Record, Span};

record! {
    /// Some bits of a word have a value.
    pub struct Mask {
        /// Passes if they do not.
        pub negated: bool,
        /// The word.
        pub word: u8,
        /// The bits.
        pub mask: u64,
        /// Their value.
        pub value: u64,
    }
}

record! {
    /// A lane lies in a range.
    pub struct Within {
        /// Passes if it does not.
        pub negated: bool,
        /// The lane.
        pub lane: Lane,
        /// The lowest value.
        pub low: u32,
        /// The highest value.
        pub high: u32,
    }
}

record! {
    /// Some lanes, taken together, are in a set.
    pub struct Lookup {
        /// Passes if they are not.
        pub negated: bool,
        /// The [`Lane`]s, in the chain's data.
        pub lanes: Span,
        /// The slot of a named set, or 0 for an anonymous one.
        pub slot: u32,
        /// The root of an anonymous set, among the chain's nodes.
        pub root: Link,
    }
}

/// Declares [`Step`] and its encoding: an opcode, then the operand, padded.
macro_rules! steps {
    ($($(#[$doc:meta])* $opcode:literal => $name:ident($operand:ty),)*) => {
        /// A test or an action.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Step { $($(#[$doc])* $name($operand),)* }

        impl Record for Step {
            const SIZE: usize = 24;

            #[inline(always)]
            fn take(bytes: &mut &[u8]) -> Option<Self> {
                let (step, rest) = bytes.split_at_checked(Self::SIZE)?;
                *bytes = rest;
                match u8::read(step, 0)? {
                    $($opcode => <$operand>::read(step, 1).map(Self::$name),)*
                    _ => None,
                }
            }

            fn emit(&self, out: &mut impl FnMut(&[u8])) {
                match self {
                    $(Self::$name(operand) => {
                        out(&[$opcode]);
                        operand.emit(out);
                        out(&[0; Self::SIZE - 1 - <$operand>::SIZE]);
                    })*
                }
            }
        }
    };
}

steps! {
    /// Tests bits.
    1 => Mask(Mask),
    /// Tests a range.
    2 => Within(Within),
    /// Tests membership of a set.
    3 => Member(Lookup),
    /// Takes the rule's verdict from a map, and fails if the map has none.
    4 => Dispatch(Lookup),
    /// Searches the payload.
    5 => Text(Text),
    /// Draws on a token bucket.
    6 => Limit(Limit),
    /// Consults or changes a table of recently seen addresses.
    7 => Recent(Recent),
    /// Logs the packet.
    8 => Log(Log),
    /// Exempts the packet from connection tracking.
    9 => Notrack(()),
}

/// How a step ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The rule goes on.
    Pass,
    /// The rule does not match.
    Fail,
    /// The rule matches, with this verdict.
    Decide(Verdict),
}

impl From<bool> for Outcome {
    #[inline(always)]
    fn from(passed: bool) -> Self {
        if passed {
            Self::Pass
        } else {
            Self::Fail
        }
    }
}

impl<S: Segments + ?Sized, H: Host> Walk<'_, S, H> {
    /// Runs `len` steps of `chain` from `first` on, until one does not pass.
    #[inline(always)]
    pub(super) fn run(&mut self, chain: Chain<'_>, first: u32, len: u8) -> Option<Outcome> {
        self.spend(len.into())?;
        let mut steps = chain.steps()?.slice(first, len.into())?;
        for _ in 0..len {
            let outcome = self.step(chain, steps.next()?)?;
            if outcome != Outcome::Pass {
                return Some(outcome);
            }
        }
        Some(Outcome::Pass)
    }

    #[inline(always)]
    pub(super) fn step(&mut self, chain: Chain<'_>, step: Step) -> Option<Outcome> {
        let passed = match step {
            Step::Mask(test) => {
                (self.key.word(test.word) & test.mask == test.value) != test.negated
            }
            Step::Within(test) => {
                (test.low..=test.high).contains(&self.key.get(test.lane)) != test.negated
            }
            Step::Member(lookup) => self.is_member(chain, lookup)? != lookup.negated,
            Step::Dispatch(lookup) => return self.dispatch(chain, lookup),
            Step::Text(text) => self.contains(chain, text)? != text.negated,
            // A search tries candidates out of order, so these are left to `perform`.
            Step::Limit(_) | Step::Recent(_) | Step::Log(_) | Step::Notrack(()) => return None,
        };
        Some(passed.into())
    }

    #[inline(never)]
    fn is_member(&mut self, chain: Chain<'_>, lookup: Lookup) -> Option<bool> {
        Some(self.lookup(chain, lookup)?.is_some())
    }

    #[inline(never)]
    fn dispatch(&mut self, chain: Chain<'_>, lookup: Lookup) -> Option<Outcome> {
        Some(self.lookup(chain, lookup)?.map_or(Outcome::Fail, |it| Outcome::Decide(it.verdict)))
    }

    /// The packet's entry in a set, unless it has expired.
    #[inline(always)]
    fn lookup(&mut self, chain: Chain<'_>, lookup: Lookup) -> Option<Option<Entry>> {
        let set = match lookup.slot {
            0 => Set { root: lookup.root, nodes: chain.nodes()?, entries: chain.entries()? },
            slot => Set::new(self.segments.segment(slot)?)?,
        };
        let key = SetKey { key: self.key, lanes: Array::new(chain.data(lookup.lanes)?) };
        let entry = set.lookup(self.segments, &key, self.host, &mut self.work)?;
        let entry = entry.filter(|e| e.expires == Entry::NEVER || e.expires > self.host.now());
        self.host.event(Event::Set { slot: lookup.slot, key: &key, found: entry.is_some() });
        Some(entry)
    }
}
