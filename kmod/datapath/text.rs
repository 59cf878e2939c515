// SPDX-License-Identifier: MIT OR GPL-2.0

//! The search for a string in a packet, after Knuth, Morris and Pratt.
//!
//! It reads each byte once and in order, so the packet can lie in pieces, and
//! no payload takes more than linear time.

use super::wire::{record, Record, Span};

/// The length of the longest pattern.
pub const MAX_PATTERN: usize = 128;

record! {
    /// A pattern lies wholly within some bytes of the packet.
    pub struct Text {
        /// Passes if it does not.
        pub negated: bool,
        /// Whether the packet's bytes are [folded](fold) first.
        pub ignore_case: bool,
        /// The first of those bytes, counted from the IP header.
        pub from: u32,
        /// The byte after the last.
        pub to: u32,
        /// The pattern, in the chain's data. Each byte is followed by the length
        /// of the longest proper prefix that also ends with that byte.
        pub pattern: Span,
    }
}

/// The capital of a Latin-1 letter, which is how the kernel's own searches ignore case.
#[inline(always)]
pub fn fold(byte: u8) -> u8 {
    match byte {
        b'a'..=b'z' | 0xe0..=0xf6 | 0xf8..=0xfe => byte & !0x20,
        _ => byte,
    }
}

/// How much of `pattern` is matched after `byte`, if `matched` bytes were before it.
#[inline(always)]
pub fn advance(pattern: &[u8], mut matched: u8, byte: u8) -> Option<u8> {
    loop {
        let at = usize::from(matched) << 1;
        if *pattern.get(at)? == byte {
            return matched.checked_add(1);
        }
        let Some(before) = at.checked_sub(1) else { return Some(0) };
        matched = pattern.get(before).copied().filter(|&shorter| shorter < matched)?;
    }
}
