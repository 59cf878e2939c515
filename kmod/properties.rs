// SPDX-License-Identifier: GPL-2.0

//! Answers the questions that programs ask about a packet. Each [`Property`] is one arm here.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::datapath::key::{self, Key};
use crate::datapath::packet::{Bytes, Family};
use crate::datapath::property::{Property, Question};
use crate::sys;
use crate::sys::skb::Packet;

static SECRET: AtomicU32 = AtomicU32::new(0);

/// Gives [`Property::Secret`] its value, before any packet asks.
pub(crate) fn choose_secret() {
    SECRET.store(sys::random() as u32, Relaxed);
}

/// The answer for `packet`, which was parsed into `key`. `None` if it lacks the property.
pub(crate) fn answer(packet: &Packet<'_>, question: Question, key: &Key) -> Option<u128> {
    Some(match question.property {
        Property::Random => (sys::random() as u32).into(),
        Property::Secret => SECRET.load(Relaxed).into(),
        Property::Length => packet.size().into(),
        Property::Priority => packet.priority().into(),
        Property::PathMss => path_mss(packet, key, question.argument != 0)?.into(),
        Property::IifGroup => packet.input()?.group().into(),
        Property::OifGroup => packet.output()?.group().into(),
    })
}

fn path_mss(packet: &Packet<'_>, key: &Key, takes_any_mtu: bool) -> Option<u16> {
    /// What TCP assumes of a peer that names no size.
    const DEFAULT_MSS: u16 = 536;
    let headers = if packet.family() == Family::V4 { 20 + 20 } else { 40 + 20 };
    let way_back = packet.mtu_to(key.get_wide(&key::SADDR)).unwrap_or(u32::MAX);
    let mtu = packet.route_mtu()?.min(way_back);
    let is_usable = mtu > headers && (takes_any_mtu || mtu <= u16::MAX.into());
    Some(if is_usable { (mtu - headers) as u16 } else { DEFAULT_MSS })
}
