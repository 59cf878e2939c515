// SPDX-License-Identifier: MIT OR GPL-2.0

//! What a rule can tell connection tracking: a connection's zone, and its helper.

use super::wire::{numbered, record, Record};

/// The number that stands for the `name` of a helper or an interface: its bytes up to any
/// NUL, the first of them highest. `None` if there are more than fifteen.
pub fn name_as_number(name: &[u8]) -> Option<u128> {
    let name = name.split(|&byte| byte == 0).next().filter(|name| name.len() < 16)?;
    let mut padded = [0; 16];
    padded.get_mut(..name.len())?.copy_from_slice(name);
    Some(u128::from_be_bytes(padded))
}

record! {
    /// A part of the kernel that reads a connection, and expects those that it announces.
    #[derive(PartialOrd, Ord)]
    pub struct Helper {
        /// Its [name](name_as_number). 0 stands for no helper.
        pub name: u128,
        /// The transport protocol that it reads.
        pub protocol: u8,
        /// A [bit](super::packet::Family::bit) for each family that it is for. The kernel
        /// must have it for at least one.
        pub families: u8,
    }
}

numbered! {
    /// The directions of a connection that its zone applies to.
    pub enum Zoned {
        /// Neither: it stays in the default zone.
        Neither,
        /// That of its first packet.
        Original,
        /// That of the replies.
        Reply,
        /// Both.
        Both,
    }
}

record! {
    /// How a packet is to be tracked. It has no effect on one that is tracked already.
    pub struct Template {
        /// Where its zone applies.
        pub zoned: Zoned,
        /// Whether the zone is the mark that the packet has when it is tracked.
        pub zone_is_mark: bool,
        /// Whether it undoes `notrack`, as in nftables. In iptables it does not.
        pub overrides_notrack: bool,
        /// What its connection gets, if that is new.
        pub helper: Helper,
    }
}
