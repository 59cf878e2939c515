//! Holds fragments back until their datagram is whole, since many chains see only that.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use tsfw_common::diagnostic::Result;
use tsfw_datapath::packet::Bytes;
use tsfw_model::Family;

use crate::{Data, Packet};

/// How long the kernel waits for the rest of a datagram.
const FRAGMENT_TIMEOUT: Duration = Duration::from_secs(30);

/// The most datagrams that wait at once. Beyond that, the older half is passed on in fragments.
const MAX_WAITING: usize = 1 << 14;

const IPV6_FRAGMENT: u8 = 44;

/// The IPv6 extension headers that can come before a fragment header.
const UNFRAGMENTABLE: [u8; 3] = [0, 43, 60];

/// Where a fragment belongs.
#[derive(Clone, Copy)]
struct Place {
    id: u32,
    /// Where its share of the payload starts, in the datagram's payload and in its own bytes.
    offset: u32,
    start: u32,
    more: bool,
    /// In IPv6, where the byte is that announces the fragment header.
    announced: u32,
}

impl Place {
    /// `None` for a packet that is no fragment.
    fn of(data: &Data) -> Option<Self> {
        let place = if data.family == Family::V4 {
            let [first, _, _, _, id0, id1, high, low, _, proto] = data.load(0)?;
            Self {
                id: u32::from_be_bytes([0, proto, id0, id1]),
                offset: u32::from(u16::from_be_bytes([high, low]) << 3),
                start: 4 * u32::from(first & 0xf),
                more: high & 0x20 != 0,
                announced: 0,
            }
        } else {
            let (mut announced, mut at) = (6, 40);
            while UNFRAGMENTABLE.contains(&data.load::<1>(announced)?[0]) {
                (announced, at) = (at, at + 8 + 8 * u32::from(data.load::<1>(at + 1)?[0]));
            }
            let [_, _, high, low, id @ ..] = data.load::<8>(at)?;
            let offset = u32::from(u16::from_be_bytes([high, low]) & !7);
            (data.load(announced)? == [IPV6_FRAGMENT]).then_some(())?;
            Self {
                id: u32::from_be_bytes(id),
                offset,
                start: at + 8,
                more: low & 1 != 0,
                announced,
            }
        };
        (place.more || place.offset != 0).then_some(place)
    }
}

/// The fragments of one datagram so far.
#[derive(Default)]
struct Datagram {
    packets: Vec<Packet>,
    /// By offset: a fragment's place, and its index in `packets`.
    pieces: BTreeMap<u32, (Place, usize)>,
    /// The bytes of payload in `pieces`.
    received: u32,
}

impl Datagram {
    fn add(&mut self, packet: Packet, place: Place) {
        self.pieces.entry(place.offset).or_insert_with(|| {
            self.received = self.received.saturating_add(packet.data.size - place.start);
            (place, self.packets.len())
        });
        self.packets.push(packet);
    }

    /// The datagram, if its pieces fit with no gap and no overlap.
    fn whole(&self) -> Option<Data> {
        let (&(first, index), &(last, end)) =
            self.pieces.get(&0).zip(self.pieces.values().next_back())?;
        if last.more || self.received != last.offset + (self.packets[end].data.size - last.start) {
            return None;
        }
        let head = &self.packets[index].data;
        let mut known = head.known.get(..first.start as usize)?.to_vec();
        if head.family == Family::V6 {
            let fragment_header = known.split_off(known.len() - 8);
            known[first.announced as usize] = fragment_header[0];
        }
        let header = known.len();
        let length = if head.family == Family::V4 { header } else { header - 40 };
        let length = u16::try_from(length + self.received as usize).ok()?.to_be_bytes();
        if head.family == Family::V4 {
            known[2..4].copy_from_slice(&length);
            known[6] &= 0x40;
        } else {
            known[4..6].copy_from_slice(&length);
        }
        for &(place, index) in self.pieces.values() {
            let data = &self.packets[index].data;
            (known.len() == header + place.offset as usize).then_some(())?;
            let end = known.len() + (data.size - place.start) as usize;
            known.extend(data.known.get(place.start as usize..).unwrap_or_default());
            known.resize(end, 0);
        }
        Some(Data { family: head.family, size: known.len() as u32, known })
    }
}

#[derive(Default)]
pub struct Reassembly {
    waiting: IndexMap<([IpAddr; 2], u32), Datagram>,
    /// The fragments that were passed on without their datagram.
    lone: u64,
}

impl Reassembly {
    /// Passes `packet` on to `take`: at once, or with the other fragments of its datagram.
    pub fn add(
        &mut self,
        packet: Packet,
        take: &mut impl FnMut(Packet) -> Result<()>,
    ) -> Result<()> {
        let Some((place, ends)) = Place::of(&packet.data).and_then(|p| Some((p, packet.ends()?)))
        else {
            return take(packet);
        };
        let name = (ends, place.id);
        let is_stale =
            |old: &Datagram| packet.time.saturating_sub(old.packets[0].time) > FRAGMENT_TIMEOUT;
        if self.waiting.get(&name).is_some_and(is_stale) {
            let stale = self.waiting.swap_remove(&name);
            self.give_up(stale, take)?;
        } else if self.waiting.len() == MAX_WAITING {
            let older: Vec<_> = self.waiting.drain(..MAX_WAITING / 2).map(|(_, old)| old).collect();
            self.give_up(older, take)?;
        }
        let datagram = self.waiting.entry(name).or_default();
        datagram.add(packet, place);
        let Some(whole) = datagram.whole().map(Arc::new) else { return Ok(()) };
        let packets = self.waiting.swap_remove(&name).unwrap_or_default().packets;
        packets.into_iter().try_for_each(|mut packet| {
            packet.whole = Some(whole.clone());
            take(packet)
        })
    }

    /// Passes on what still waits, and says how many fragments went without their datagram.
    pub fn finish(mut self, take: &mut impl FnMut(Packet) -> Result<()>) -> Result<u64> {
        let waiting = std::mem::take(&mut self.waiting);
        self.give_up(waiting.into_values(), take)?;
        Ok(self.lone)
    }

    fn give_up(
        &mut self,
        datagrams: impl IntoIterator<Item = Datagram>,
        take: &mut impl FnMut(Packet) -> Result<()>,
    ) -> Result<()> {
        let packets = datagrams.into_iter().flat_map(|datagram| datagram.packets);
        packets.inspect(|_| self.lone += 1).try_for_each(take)
    }
}
