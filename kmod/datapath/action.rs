// SPDX-License-Identifier: MIT OR GPL-2.0

//! Actions: the steps that have side effects, and so run only in rule order.

use super::program::Cell;
use super::wire::{record, Record, Span};

/// The length of the longest log prefix.
pub const MAX_PREFIX: usize = 127;

record! {
    /// The packet is within a rate.
    pub struct Limit {
        /// Passes if it is not.
        pub over: bool,
        /// Whether the rate is of bytes, rather than packets.
        pub bytes: bool,
        /// Its token bucket.
        pub bucket: Cell,
        /// The [`Rate`](super::limit::Rate), in the chain's data.
        pub rate: Span,
    }
}

record! {
    /// The packet is logged.
    pub struct Log {
        /// Whether to an NFLOG group, rather than the kernel's log.
        pub to_group: bool,
        /// The syslog level, from 0 to 7.
        pub level: u8,
        /// The kernel's `NF_LOG_*` bits.
        pub flags: u8,
        /// The group.
        pub group: u16,
        /// How many packets the group may gather before it sends them. 0: its own choice.
        pub threshold: u16,
        /// Whether the group gets no more than `snap_len` bytes.
        pub snaps: bool,
        /// See `snaps`.
        pub snap_len: u32,
        /// The prefix, in the chain's data. It has no control characters.
        pub prefix: Span,
    }
}
