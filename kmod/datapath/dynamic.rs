// SPDX-License-Identifier: MIT OR GPL-2.0

//! Dynamic sets: those that packets write.
//!
//! Compiled sets never change under a packet, so these are apart from them. The
//! [host](super::host::Host::dynamic) keeps each as a hash table of a fixed size. nftables'
//! `add`, `update`, `delete`, `meter` and `ct count` are made of them, and so are iptables'
//! `hashlimit`, `connlimit` and `SET`.

use super::key::Words;
use super::limit::Rate;
use super::wire::{numbered, record, Record, Span};

/// The most lanes in the key of a set.
pub const MAX_KEY_LANES: usize = 16;

/// The key of a set that a program has computed, cut into lanes. Unused ones are zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SetKey(pub [u32; MAX_KEY_LANES]);

impl SetKey {
    /// Each number takes as many lanes as its width in bits needs, the most significant first.
    pub fn new(widths: &[u8], numbers: &[u128]) -> Option<Self> {
        let mut this = Self::default();
        let mut lanes = this.0.iter_mut();
        for (&bits, &number) in widths.iter().zip(numbers) {
            let number = number & u128::MAX.wrapping_shr(128u32.wrapping_sub(bits.into()));
            for shift in (0..bits).step_by(32).rev() {
                *lanes.next()? = number.wrapping_shr(shift.into()) as u32;
            }
        }
        Some(this)
    }

    /// Undoes [`new`](Self::new).
    pub fn numbers<'a>(&'a self, widths: &'a [u8]) -> impl Iterator<Item = u128> + 'a {
        let mut lanes = self.0.iter();
        widths.iter().map(move |bits| {
            let own = lanes.by_ref().take(bits.div_ceil(32).into());
            own.fold(0, |number: u128, &lane| number << 32 | u128::from(lane))
        })
    }

    /// Its lanes in little-endian order, as they are hashed and as netlink carries them.
    pub fn to_bytes(self) -> [[u8; 4]; MAX_KEY_LANES] {
        self.0.map(u32::to_le_bytes)
    }

    /// Undoes [`to_bytes`](Self::to_bytes), from the front of `bytes`.
    pub fn take(bytes: &mut &[u8]) -> Option<Self> {
        let mut this = Self::default();
        for lane in &mut this.0 {
            *lane = u32::take(bytes)?;
        }
        Some(this)
    }
}

impl Words for SetKey {
    fn word(&self, index: u8) -> u64 {
        self.0.get(usize::from(index)).map_or(0, |&lane| lane.into())
    }
}

numbered! {
    /// What a rule does with a key.
    pub enum Verb {
        /// Only looks whether it is there.
        Find,
        /// Adds it, unless it is there.
        Add,
        /// The same, and starts its timeout again if it is there.
        Update,
        /// Removes it, if it is there.
        Delete,
    }
}

numbered! {
    /// What becomes of a packet whose key a full set has no room for.
    pub enum WhenFull {
        /// The rule does not match, as in nftables.
        Mismatch,
        /// It is dropped, as by `hashlimit`.
        Drop,
        /// The rule goes on, as with `SET`.
        Continue,
    }
}

numbered! {
    /// What an element measures.
    pub enum Measure {
        /// Nothing.
        Nothing,
        /// The rate of its packets.
        PacketRate,
        /// The rate of its bytes.
        ByteRate,
        /// The sum of its bytes.
        Bytes,
        /// Its open connections.
        Connections,
    }
}

record! {
    /// A limit that each element has for itself. It keeps that of the rule that added it.
    pub struct Meter {
        /// What is limited.
        pub measure: Measure,
        /// Whether the packets over the limit pass, rather than those within it.
        pub over: bool,
        /// The limit. For bytes and connections, only its `amount` counts.
        pub limit: Rate,
    }
}

impl Meter {
    /// Whether a packet of `size` bytes passes, given the element's `word`, which starts as 0.
    ///
    /// `connections` adds the packet's connection to the element's and counts them. If
    /// it cannot, the result is `None`.
    pub fn passes(
        &self,
        word: &mut u64,
        now: u64,
        size: u32,
        connections: impl FnOnce() -> Option<u32>,
    ) -> Option<bool> {
        let mut draw = |units| self.limit.draw(*word, now, units).map(|new| *word = new).is_some();
        let is_within = match self.measure {
            Measure::Nothing => return Some(true),
            Measure::PacketRate => draw(1),
            Measure::ByteRate => draw(size),
            Measure::Bytes => {
                *word = word.saturating_add(size.into());
                *word <= self.limit.amount
            }
            Measure::Connections => u64::from(connections()?) <= self.limit.amount,
        };
        Some(is_within != self.over)
    }
}

record! {
    /// A rule's use of a dynamic set.
    pub struct Request {
        /// The set's identity. A reload that keeps this keeps the set's elements.
        pub set: u64,
        /// The most elements that the set holds.
        pub size: u32,
        /// What is done with the key.
        pub verb: Verb,
        /// The width of each number of the key in bits, a byte for each, in the chain's data.
        pub widths: Span,
        /// For how many nanoseconds the element stays. 0: for ever.
        pub timeout: u64,
        /// The limit that a new element gets.
        pub meter: Meter,
        /// What happens if there is no room for it.
        pub when_full: WhenFull,
    }
}

impl Request {
    /// When an element expires that is added or updated `now`.
    pub fn expiry(&self, now: u64) -> u64 {
        if self.timeout == 0 {
            u64::MAX
        } else {
            now.saturating_add(self.timeout)
        }
    }
}

/// What came of a [`Request`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// The key was found; or it was added, updated or deleted, and its meter lets the packet pass.
    Yes,
    /// The key was not found; or its meter stops the packet.
    No,
    /// There is no room for the key.
    Full,
    /// The packet's connection could not be counted, so the packet is dropped.
    Uncounted,
}

impl Reply {
    /// The reply for what [`Meter::passes`] returned.
    pub fn of_meter(passes: Option<bool>) -> Self {
        passes.map_or(Self::Uncounted, |passes| if passes { Self::Yes } else { Self::No })
    }
}
