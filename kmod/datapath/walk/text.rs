// SPDX-License-Identifier: MIT OR GPL-2.0

//! Searches a packet for a [string](super::super::text), a piece at a time.

use super::super::chain::Chain;
use super::super::host::Host;
use super::super::segment::Segments;
use super::super::text::{advance, fold, Text};
use super::state::Walk;

/// How many bytes are fetched at a time.
const PIECE: usize = 256;
/// What a piece costs of the [walk's allowance](super::MAX_WORK).
const PIECE_WORK: u32 = 8;
/// In each 64 KiB, only the pieces that fit an Ethernet frame are charged.
///
/// The stack merges up to 64 KiB of a stream into one packet. If that cost more than one of
/// the packets on the wire, rules that let a slow stream pass would drop a fast one.
const CHARGED_BYTES: u16 = 1536;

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
