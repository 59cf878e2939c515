// SPDX-License-Identifier: MIT OR GPL-2.0

//! Verdicts and their encoding.

use super::wire::{record, Record};

/// How the sender of a rejected packet is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reject {
    /// With a TCP reset.
    TcpReset,
    /// With "destination unreachable".
    Unreachable {
        /// The ICMP code, for an IPv4 packet.
        v4: u8,
        /// The ICMPv6 code, for an IPv6 packet.
        v6: u8,
    },
}

/// What a rule that matched says. `C` names a chain: in an image, by its slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Verdict<C = u32> {
    /// Go on with the next rule.
    #[default]
    Continue,
    /// Let the packet out of this base chain.
    Accept,
    /// Discard the packet.
    Drop,
    /// Discard the packet and tell its sender.
    Reject(Reject),
    /// Search another chain, then go on with the next rule.
    Jump(C),
    /// Search another chain in place of the rest of this one.
    Goto(C),
    /// Leave this chain.
    Return,
}

impl<C> Verdict<C> {
    /// Whether no later rule of the same chain sees the packet.
    pub fn ends_chain(&self) -> bool {
        !matches!(self, Self::Continue | Self::Jump(_))
    }

    /// The chain that the packet is sent to.
    pub fn target(self) -> Option<C> {
        match self {
            Self::Jump(chain) | Self::Goto(chain) => Some(chain),
            _ => None,
        }
    }

    /// The same verdict with its chain named differently.
    pub fn map<D>(self, rename: impl FnOnce(C) -> D) -> Verdict<D> {
        match self {
            Self::Continue => Verdict::Continue,
            Self::Accept => Verdict::Accept,
            Self::Drop => Verdict::Drop,
            Self::Reject(how) => Verdict::Reject(how),
            Self::Jump(chain) => Verdict::Jump(rename(chain)),
            Self::Goto(chain) => Verdict::Goto(rename(chain)),
            Self::Return => Verdict::Return,
        }
    }
}

record! {
    /// A [`Verdict`] in one word: a code in the low three bits, and its argument from the second byte on.
    pub struct Packed {
        /// The encoding.
        pub bits: u32,
    }
}

impl Packed {
    /// The chain that it names, if it is a jump or a goto.
    #[inline(always)]
    pub const fn slot(self) -> u32 {
        self.bits >> 8
    }
}

impl From<Packed> for Verdict {
    #[inline(always)]
    fn from(packed: Packed) -> Self {
        let [code, v4, v6, _] = packed.bits.to_le_bytes();
        match code & 7 {
            0 => Self::Continue,
            1 => Self::Accept,
            2 => Self::Drop,
            3 => Self::Reject(Reject::TcpReset),
            4 => Self::Reject(Reject::Unreachable { v4, v6 }),
            5 => Self::Jump(packed.slot()),
            6 => Self::Goto(packed.slot()),
            _ => Self::Return,
        }
    }
}

impl From<Verdict> for Packed {
    #[inline(always)]
    fn from(verdict: Verdict) -> Self {
        let bits = match verdict {
            Verdict::Continue => 0,
            Verdict::Accept => 1,
            Verdict::Drop => 2,
            Verdict::Reject(Reject::TcpReset) => 3,
            Verdict::Reject(Reject::Unreachable { v4, v6 }) => u32::from_le_bytes([4, v4, v6, 0]),
            Verdict::Jump(slot) => slot << 8 | 5,
            Verdict::Goto(slot) => slot << 8 | 6,
            Verdict::Return => 7,
        };
        Self { bits }
    }
}
