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
    /// Hand the packet to a program in userspace, which decides.
    Queue {
        /// The queue that the program listens on.
        number: u16,
        /// Whether the packet is accepted if none listens, rather than dropped.
        bypass: bool,
    },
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
            Self::Queue { number, bypass } => Verdict::Queue { number, bypass },
        }
    }
}

record! {
    /// A [`Verdict`] in one word: a code in the low four bits, and its argument from the second byte on.
    pub struct Packed {
        /// The encoding.
        pub bits: u32,
    }
}

impl Packed {
    /// [`Verdict::Drop`].
    pub const DROP: Self = Self { bits: 2 };

    /// The chain that it names, if it is a jump or a goto.
    #[inline(always)]
    pub const fn slot(self) -> u32 {
        self.bits >> 8
    }
}

impl From<Packed> for Verdict {
    #[inline(always)]
    fn from(packed: Packed) -> Self {
        let [code, v4, v6, last] = packed.bits.to_le_bytes();
        match code & 0xf {
            1 => Self::Accept,
            2 => Self::Drop,
            3 => Self::Reject(Reject::TcpReset),
            4 => Self::Reject(Reject::Unreachable { v4, v6 }),
            5 => Self::Jump(packed.slot()),
            6 => Self::Goto(packed.slot()),
            7 => Self::Return,
            8 => Self::Queue { number: (packed.bits >> 8) as u16, bypass: last != 0 },
            _ => Self::Continue,
        }
    }
}

impl From<Verdict> for Packed {
    #[inline(always)]
    fn from(verdict: Verdict) -> Self {
        let bits = match verdict {
            Verdict::Continue => 0,
            Verdict::Accept => 1,
            Verdict::Drop => Self::DROP.bits,
            Verdict::Reject(Reject::TcpReset) => 3,
            Verdict::Reject(Reject::Unreachable { v4, v6 }) => u32::from_le_bytes([4, v4, v6, 0]),
            Verdict::Jump(slot) => slot << 8 | 5,
            Verdict::Goto(slot) => slot << 8 | 6,
            Verdict::Return => 7,
            Verdict::Queue { number, bypass } => {
                u32::from(bypass) << 24 | u32::from(number) << 8 | 8
            }
        };
        Self { bits }
    }
}
