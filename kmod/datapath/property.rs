// SPDX-License-Identifier: MIT OR GPL-2.0

//! Properties: what the kernel knows about a packet, and few rules ask.
//!
//! Unlike a [fact](super::key::Fact), a property has no place in the key, and no table can
//! index it. The host is asked each time that a rule needs one.

use super::wire::{numbered, record, Record};

numbered! {
    /// Something that the [host](super::host::Host::property) can be asked. Images store
    /// these by position, so new ones go at the end.
    pub enum Property {
        /// A random number.
        Random,
        /// A random number that stays the same for as long as the module is loaded.
        Secret,
        /// The packet's length, from its IP header on.
        Length,
        /// The packet's priority, which is its class for traffic control.
        Priority,
        /// The largest TCP segment that fits the routes to and from the packet's destination.
        /// Above an MTU of 65,535 it is 536, as in nftables, unless the argument is 1.
        PathMss,
        /// The group of the input interface.
        IifGroup,
        /// The group of the output interface.
        OifGroup,
    }
}

impl Property {
    /// The width of its values.
    pub const fn bits(self) -> u32 {
        match self {
            Self::PathMss => 16,
            _ => 32,
        }
    }

    /// Whether connections must be tracked for it.
    pub const fn needs_conntrack(self) -> bool {
        false
    }
}

record! {
    /// A question to the host.
    #[derive(PartialOrd, Ord)]
    pub struct Question {
        /// What is asked.
        pub property: Property,
        /// What that property says it is. Most take 0.
        pub argument: u16,
    }
}
