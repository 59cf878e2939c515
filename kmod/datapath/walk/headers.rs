// SPDX-License-Identifier: MIT OR GPL-2.0

//! Reads the [header fields](super::super::header) that are not in the key, and clamps the MSS.

use super::super::change::Change;
use super::super::header::{self, Extent, HeaderField, Layer, TCP_OPTION_MSS};
use super::super::host::Host;
use super::super::key::{self, Words};
use super::super::packet::{Bytes, Family, FRAGMENT_OFFSET};
use super::super::segment::Segments;
use super::decision::Flow;
use super::state::Walk;

/// What the search for an option or an extension header costs, in [work](super::MAX_WORK).
const SEARCH_WORK: u32 = 8;

/// The size of an MSS option, and the most bytes of options that a TCP header has room for.
const MSS_SIZE: u32 = 4;
const MAX_OPTIONS: u32 = 40;

/// The packet that a host has.
struct PacketOf<'a, H>(&'a H);

impl<H: Host> Bytes for PacketOf<'_, H> {
    fn size(&self) -> u32 {
        self.0.size()
    }

    fn head(&self) -> &[u8] {
        &[]
    }

    fn load<const N: usize>(&self, offset: u32) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        offset.checked_add(N as u32).filter(|&end| end <= self.size())?;
        self.0.copy(offset, &mut bytes).map(|()| bytes)
    }
}

impl<S: Segments + ?Sized, H: Host> Walk<'_, S, H> {
    /// The value of `field`; `Some(None)` if the packet lacks it.
    pub(super) fn header_field(&mut self, field: HeaderField) -> Option<Option<u128>> {
        let ((offset, len), mut buffer) = (field.bytes(), [0; 16]);
        let bytes = buffer.get_mut(..len)?;
        // A packet can have thousands of extension headers, all before its transport header.
        let extensions = match field.layer {
            Layer::Extension => header::transport(self.key).unwrap_or(self.host.size()) >> 6,
            _ => 0,
        };
        self.spend(SEARCH_WORK.wrapping_add(extensions))?;
        let copied = if field.layer == Layer::Link {
            self.host.copy_link(offset, bytes)
        } else {
            field.locate(&PacketOf(self.host), self.key).and_then(|Extent { start, end }| {
                let start = start.checked_add(offset)?;
                start.checked_add(len as u32).filter(|&last| last <= end)?;
                self.host.copy(start, bytes)
            })
        };
        Some(match field.bits {
            0 => Some(copied.is_some().into()),
            _ if field.layer == Layer::TcpOptionOrZeros && copied.is_none() => Some(0),
            _ => copied.map(|()| field.extract(bytes)),
        })
    }

    /// See [`Operation::ClampMss`](super::super::program::Operation::ClampMss).
    pub(super) fn clamp_mss(&mut self, mss: u16, as_iptables: bool) -> Option<Flow> {
        self.spend(SEARCH_WORK)?;
        let packet = PacketOf(self.host);
        let Some(options) = header::tcp_options(&packet, self.key) else {
            let is_later_fragment = self.key.get(key::FRAGMENT) & FRAGMENT_OFFSET != 0;
            return Some(match (as_iptables, is_later_fragment) {
                (false, _) => Flow::Mismatch,
                (true, false) => Flow::DROP,
                (true, true) => Flow::Next,
            });
        };
        let tcp = header::transport(self.key)?;
        let size = |option: Extent| option.end.wrapping_sub(option.start);
        let is_whole = |option: Extent| option.end <= options.end && size(option) >= MSS_SIZE;
        // iptables passes over an option of the wrong size. To nftables, the first one counts.
        let found = header::each_option(&packet, options).find(|&(kind, option)| {
            kind == TCP_OPTION_MSS && (!as_iptables || is_whole(option) && size(option) == MSS_SIZE)
        });
        match found {
            Some((_, option)) if !is_whole(option) => Some(Flow::Mismatch),
            Some((_, Extent { start, .. })) => {
                let [_kind, _size, high, low] = packet.load(start)?;
                if u16::from_be_bytes([high, low]) <= mss {
                    return Some(Flow::Next);
                }
                self.change(Change::LowerMss { tcp, option: start, mss })
            }
            None if as_iptables && options.end == packet.size() && size(options) < MAX_OPTIONS => {
                self.add_mss(tcp, mss)
            }
            None => Some(Flow::Next),
        }
    }

    fn add_mss(&mut self, tcp: u32, mss: u16) -> Option<Flow> {
        // A sender that names no size can take only the least that its family promises.
        let mss = mss.min(if self.key.family() == Family::V4 { 536 } else { 1220 });
        self.rewrite(key::LENGTH, self.key.get(key::LENGTH).wrapping_add(MSS_SIZE));
        self.change(Change::AddMss { tcp, mss })
    }
}
