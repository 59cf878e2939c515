// SPDX-License-Identifier: GPL-2.0

//! Writes to a packet's bytes, and keeps its checksums right.

use core::slice;

use super::c;
use super::skb::Packet;
use crate::datapath::packet::{Bytes, Family};

/// The offset of the checksum in a TCP header, and the size of a header with no options.
const TCP_CHECKSUM: usize = 16;
const BARE_TCP: usize = 20;

impl Packet<'_> {
    /// Its first `len` bytes, in one piece and shared with no clone.
    fn writable(&mut self, len: usize) -> Option<&mut [u8]> {
        // SAFETY: `skb` is valid by the invariant, and the hook may change it. No slice of
        // its data is borrowed, so the data may move. The callee checks the length.
        if unsafe { c::skb_ensure_writable(self.skb(), len.try_into().ok()?) } != 0 {
            return None;
        }
        // SAFETY: So many bytes are now linear and ours alone.
        Some(unsafe { slice::from_raw_parts_mut((*self.skb()).data, len) })
    }

    /// The length of its IP header: with IPv4's options, but not IPv6's extension headers.
    fn ip_header_len(&self) -> Option<usize> {
        match self.family() {
            Family::V4 => self.load(0).map(|[byte]| usize::from(byte & 0xf) * 4),
            Family::V6 => Some(40),
        }
    }

    /// Has `edit` change the first twenty bytes of its IP header, but not the header's length.
    pub(crate) fn edit_ip_header(&mut self, edit: impl FnOnce(&mut [u8; 20])) -> Option<()> {
        let (skb, family, len) = (self.skb(), self.family(), self.ip_header_len()?);
        let header = self.writable(len)?.first_chunk_mut::<20>()?;
        let old = *header;
        edit(header);
        match family {
            Family::V4 => {
                header[0] = old[0];
                // SAFETY: The whole header is writable, at the length that it states.
                unsafe { c::tsfw_ip_send_check(skb) }
            }
            // IPv6 has no header checksum that would make up for the change in a card's sum.
            // SAFETY: `old` has as many bytes as are compared, and so has the header.
            Family::V6 => unsafe { c::tsfw_skb_csum_replace(skb, old.as_ptr(), 20) },
        }
        Some(())
    }

    /// Writes `value` at `offset` of the TCP header that starts at `tcp`.
    pub(crate) fn replace_in_tcp(&mut self, tcp: u32, offset: u32, value: u16) -> Option<()> {
        let offset = offset as usize;
        let header = self.tcp_header(tcp, BARE_TCP.max(offset + 2))?;
        let place = header.get_mut(offset..)?.first_chunk_mut()?;
        let old = u16::from_be_bytes(core::mem::replace(place, value.to_be_bytes()));
        // At an odd offset, the two bytes count in each other's half of the sum.
        let summed = |word: u16| if offset % 2 == 0 { word } else { word.swap_bytes() };
        self.update_tcp_checksum(tcp, summed(old), summed(value), false)
    }

    /// Inserts four zero bytes at `offset` of the TCP segment that starts at `tcp`.
    /// The lengths in the IP and TCP headers are left to the caller.
    pub(crate) fn insert_word_in_tcp(&mut self, tcp: u32, offset: usize) -> Option<()> {
        let old_len = u16::try_from(self.size().checked_sub(tcp)?).ok()?;
        let new_len = old_len.checked_add(4)?;
        self.tcp_header(tcp, old_len.into())?;
        // SAFETY: The whole packet is now linear and ours alone.
        if !unsafe { c::tsfw_skb_append_zeros(self.skb(), 4) } {
            return None;
        }
        let moved = self.tcp_header(tcp, new_len.into())?.get_mut(offset..)?;
        moved.rotate_right(moved.len().min(4));
        self.update_tcp_checksum(tcp, old_len, new_len, true)
    }

    /// The first `len` bytes of the TCP header at `tcp`, which must lie behind the IP header.
    fn tcp_header(&mut self, tcp: u32, len: usize) -> Option<&mut [u8]> {
        let tcp = Some(tcp as usize).filter(|&tcp| Some(tcp) >= self.ip_header_len())?;
        self.writable(tcp + len)?.get_mut(tcp..)
    }

    fn update_tcp_checksum(&mut self, tcp: u32, old: u16, new: u16, pseudo: bool) -> Option<()> {
        let checksum = self.tcp_header(tcp, BARE_TCP)?.get_mut(TCP_CHECKSUM..)?.as_mut_ptr();
        let [old, new] = [old, new].map(|word| word.to_be().into());
        // SAFETY: `checksum` points to two writable bytes of the packet.
        unsafe { c::inet_proto_csum_replace4(checksum.cast(), self.skb(), old, new, pseudo) };
        Some(())
    }

    /// Computes the checksum that was left for the network card, if any was.
    pub(crate) fn fill_checksum(&mut self) -> Option<()> {
        let mut start = 0;
        // SAFETY: `skb` is valid by the invariant.
        if !unsafe { c::tsfw_skb_awaits_checksum(self.skb(), &mut start) } {
            return Some(());
        }
        // A virtual machine says where its checksum goes, and must not pick the IP header.
        if usize::try_from(start).ok()? < self.ip_header_len()? {
            return None;
        }
        // SAFETY: The hook may change the packet, and no slice of its data is borrowed.
        (unsafe { c::skb_checksum_help(self.skb()) } == 0).then_some(())
    }
}
