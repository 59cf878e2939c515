//! Writes to the bytes of a simulated packet. Checksums stay as they are, since nothing checks them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tsfw_datapath::header::{self, TCP_OPTION_MSS};
use tsfw_datapath::packet::Bytes;
use tsfw_model::Family;

use super::connection::End;
use super::flow::Flow;
use super::packet::{Data, Packet};

/// The size of a TCP header with no options, and that of an MSS option.
const BARE_TCP: u32 = 20;
const MSS_SIZE: u8 = 4;

impl Packet {
    /// Has `edit` change the packet, and the datagram too if it is a fragment.
    pub(crate) fn edit(&mut self, edit: impl Fn(&mut Data)) {
        edit(&mut self.data);
        self.whole.iter_mut().for_each(|whole| edit(Arc::make_mut(whole)));
    }
}

impl Data {
    fn put(&mut self, offset: u32, bytes: &[u8]) {
        let place = offset as usize..offset as usize + bytes.len();
        if place.end <= self.size as usize {
            self.known.resize(self.known.len().max(place.end), 0);
            self.known[place].copy_from_slice(bytes);
        }
    }

    /// Replaces the two bytes at `offset` with what `edit` makes of them.
    fn update(&mut self, offset: u32, edit: impl FnOnce(u16) -> u16) {
        if let Some(old) = self.load(offset) {
            self.put(offset, &edit(u16::from_be_bytes(old)).to_be_bytes());
        }
    }

    pub(crate) fn set_ttl(&mut self, ttl: u8) {
        self.put(if self.family == Family::V4 { 8 } else { 7 }, &[ttl]);
    }

    pub(crate) fn set_tos(&mut self, tos: u8) {
        let shift = if self.family == Family::V4 { 0 } else { 4 };
        self.update(0, |old| old & !(0xff << shift) | u16::from(tos) << shift);
    }

    /// Gives `end` a new address, and a new port if it has one.
    pub(crate) fn set_end(&mut self, end: End, to: SocketAddr) {
        let index = end as u32;
        match to.ip() {
            IpAddr::V4(address) => self.put(12 + 4 * index, &address.octets()),
            IpAddr::V6(address) => self.put(8 + 16 * index, &address.octets()),
        }
        let key = self.key(true).filter(|key| Flow::new(key).has_ports);
        if let Some(transport) = key.as_ref().and_then(header::transport) {
            self.put(transport + 2 * index, &to.port().to_be_bytes());
        }
    }

    /// Gives the MSS option at offset `option` a new value.
    pub(crate) fn set_mss(&mut self, option: u32, mss: u16) {
        self.put(option + 2, &mss.to_be_bytes());
    }

    /// Makes an MSS option the first of the TCP header at offset `tcp`.
    pub(crate) fn add_mss(&mut self, tcp: u32, mss: u16) {
        let (at, [high, low]) = ((tcp + BARE_TCP) as usize, mss.to_be_bytes());
        self.known.resize(self.known.len().max(at), 0);
        self.known.splice(at..at, [TCP_OPTION_MSS, MSS_SIZE, high, low]);
        self.size += u32::from(MSS_SIZE);
        let ip_length = if self.family == Family::V4 { 2 } else { 4 };
        self.update(ip_length, |length| length.wrapping_add(MSS_SIZE.into()));
        // The header's length, in words, is the top four bits of these two bytes.
        self.update(tcp + 12, |old| old.wrapping_add(1 << 12));
    }
}
