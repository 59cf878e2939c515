// SPDX-License-Identifier: GPL-2.0

//! Netfilter's lists of open connections, which `ct count` and `connlimit` are made of.

use core::cell::UnsafeCell;

use kernel::alloc::flags::GFP_ATOMIC;
use kernel::prelude::*;

use super::skb::Packet;
use super::{c, nfproto};

/// A list of connections.
///
/// # Invariants
///
/// The list is initialised, and the kernel has `CONFIG_NETFILTER_CONNCOUNT`.
pub(crate) struct Connections(KBox<UnsafeCell<c::nf_conncount_list>>);

// SAFETY: The list can be used from any thread.
unsafe impl Send for Connections {}

impl Connections {
    /// The most bytes that the allocator takes for an empty one.
    pub(crate) const FOOTPRINT: usize = size_of::<c::nf_conncount_list>().next_power_of_two();

    /// An empty list, if there is memory for it. It does not sleep.
    pub(crate) fn new() -> Option<Self> {
        if !cfg!(CONFIG_NETFILTER_CONNCOUNT) {
            return None;
        }
        let list = KBox::new(UnsafeCell::default(), GFP_ATOMIC | __GFP_NOWARN).ok()?;
        // SAFETY: The list is allocated, and stays in place.
        unsafe { c::tsfw_conncount_list_init(list.get()) };
        Some(Self(list))
    }

    /// Adds the connection of `packet`, and returns how many of those in the list are still open.
    pub(crate) fn add(&mut self, packet: &Packet<'_>) -> Option<u32> {
        let family = nfproto(packet.family()).into();
        // SAFETY: The list is initialised by the invariant, and the rest are a hook's arguments.
        let count =
            unsafe { c::tsfw_conncount_add(packet.net(), packet.skb(), family, self.0.get()) };
        count.try_into().ok()
    }

    /// Forgets the connections that have closed in the namespace of `packet`. Says whether none is left.
    pub(crate) fn prune(&mut self, packet: &Packet<'_>) -> bool {
        // SAFETY: The list is initialised by the invariant, and the namespace is valid.
        unsafe { c::tsfw_conncount_gc_list(packet.net(), self.0.get()) }
    }
}

impl Drop for Connections {
    fn drop(&mut self) {
        // SAFETY: The list is initialised by the invariant, and this is its last use.
        unsafe { c::tsfw_conncount_cache_free(self.0.get()) }
    }
}
