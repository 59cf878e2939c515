// SPDX-License-Identifier: MIT OR GPL-2.0

//! The search for a string in a packet, after Knuth, Morris and Pratt.
//!
//! It reads each byte once and in order, so the packet can lie in pieces, and
//! no payload takes more than linear time.

use super::chain::Chain;
use super::host::Host;
use super::segment::Segments;
use super::walk::Walk;
use super::wire::{record, Record, Span};

/// The length of the longest pattern.
pub const MAX_PATTERN: usize = 128;

/// How many bytes are fetched at a time.
const PIECE: usize = 256;
/// What a piece costs of the [walk's allowance](super::walk::MAX_WORK).
const PIECE_WORK: u32 = 8;
/// In each 64 KiB, only the pieces that fit an Ethernet frame are charged.
///
/// The stack merges up to 64 KiB of a stream into one packet. If that cost more than one of
/// the packets on the wire, rules that let a slow stream pass would drop a fast one.
const CHARGED_BYTES: u16 = 1536;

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

impl<S: Segments + ?Sized, H: Host> Walk<'_, S, H> {
    /// Whether the packet has the pattern of `text`.
    #[inline(never)]
    pub(super) fn contains(&mut self, chain: Chain<'_>, text: Text) -> Option<bool> {
        let pattern = chain.data(text.pattern)?;
        let end = text.to.min(self.host.size());
        let mut buffer = [0; PIECE];
        let mut matched = 0;
        for offset in (text.from..end).step_by(PIECE) {
            if (offset.wrapping_sub(text.from) as u16) < CHARGED_BYTES {
                self.spend(PIECE_WORK)?;
            }
            let piece = buffer.get_mut(..PIECE.min(end.wrapping_sub(offset) as usize))?;
            self.host.copy(offset, piece)?;
            for &byte in &*piece {
                let byte = if text.ignore_case { fold(byte) } else { byte };
                matched = advance(pattern, matched, byte)?;
                if usize::from(matched) == pattern.len() >> 1 {
                    return Some(true);
                }
            }
        }
        Some(false)
    }
}
