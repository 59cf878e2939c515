// SPDX-License-Identifier: MIT OR GPL-2.0

//! Steps: the tests and actions of a rule that its candidates do not cover.

use super::action::{Limit, Log};
use super::candidate::Stencil;
use super::chain::Chain;
use super::host::Host;
use super::key::{Key, Lane, Words};
use super::recent::Recent;
use super::segment::Segments;
use super::table::Link;
use super::text::Text;
use super::walk::Walk;
use super::wire::{record, Record, Span};

/// The most steps that `tsctl` gives one rule.
pub const MAX_STEPS: usize = 255;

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

impl Mask {
    #[inline(always)]
    fn passes(self, key: &Key) -> bool {
        (key.word(self.word) & self.mask == self.value) != self.negated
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
        /// The first of them again, since most keys have no other.
        pub first: Lane,
        /// The slot of a named set, or 0 for an anonymous one.
        pub slot: u32,
        /// The root of an anonymous set.
        pub root: Link,
    }
}

impl Lookup {
    /// The lane of its key, unless that has several.
    #[inline(always)]
    pub(super) fn only_lane(&self) -> Option<Lane> {
        (self.lanes.len as usize == Lane::SIZE).then_some(self.first)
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
    /// Has the host fetch these [facts](super::key::Fact), for the steps that follow.
    10 => Fetch(u16),
}

impl<S: Segments + ?Sized, H: Host> Walk<'_, S, H> {
    /// Whether the packet passes the tests that `stencil` leaves to steps.
    #[inline(always)]
    pub(super) fn test(&mut self, chain: Chain<'_>, stencil: Stencil) -> Option<bool> {
        if stencil.tests == 0 {
            return Some(true);
        }
        self.spend(stencil.tests.into())?;
        let mut steps = chain.some_steps(stencil.first_test, stencil.tests)?;
        while let Some(step) = steps.next_encoded() {
            let passed = match Step::read(step, 0) {
                Some(Step::Mask(test)) => test.passes(self.key),
                _ => self.passes(chain, step.first_chunk()?)?,
            };
            if !passed {
                return Some(false);
            }
        }
        Some(true)
    }

    /// Whether the packet passes a `step`. A search tries candidates out of order, so it is no action.
    #[inline(never)]
    pub(super) fn passes(&mut self, chain: Chain<'_>, step: &[u8; Step::SIZE]) -> Option<bool> {
        Some(match Step::read(step, 0)? {
            Step::Member(lookup) => self.lookup(chain, lookup)?.is_some() != lookup.negated,
            Step::Mask(test) => test.passes(self.key),
            Step::Within(test) => {
                (test.low..=test.high).contains(&self.key.get(test.lane)) != test.negated
            }
            Step::Text(text) => self.contains(chain, text)? != text.negated,
            Step::Fetch(facts) => {
                self.need(facts);
                true
            }
            _ => return None,
        })
    }
}
