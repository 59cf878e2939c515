// SPDX-License-Identifier: GPL-2.0

//! The generic netlink family's multicast group, as a hook uses it.

use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use kernel::alloc::AllocError;
use kernel::ffi::c_int;

use super::message::{Message, NUMBERS};
use super::skb::Packet;
use super::{c, rcu};

/// Null, or a registered family with a group. It stays so for a grace period after it is cleared.
static FAMILY: AtomicPtr<c::genl_family> = AtomicPtr::new(ptr::null_mut());

/// How often a socket has joined the group.
static JOINS: AtomicUsize = AtomicUsize::new(0);

/// A tick in which no namespace had a listener. Asking netlink would add a sixth to the cost of
/// a drop, so a flood asks once a tick. One that joins meanwhile may miss the rest of that tick.
static TICK_WITHOUT_LISTENERS: AtomicUsize = AtomicUsize::new(0);

#[inline(always)]
fn tick() -> usize {
    // SAFETY: It is a word that the kernel reads in this way too.
    unsafe { (&raw const c::jiffies).read_volatile() }
}

/// Netlink calls this when a socket is about to join the group.
pub(super) extern "C" fn joining(_group: c_int) -> c_int {
    TICK_WITHOUT_LISTENERS.store(tick().wrapping_sub(1), Ordering::Relaxed);
    JOINS.fetch_add(1, Ordering::Relaxed);
    0
}

/// Remembers that one namespace has no listener, until the next tick or until a socket joins.
///
/// Netlink only says whether any namespace has one. Which has not shows when a message is sent.
#[derive(Default)]
pub(crate) struct Silence(AtomicUsize);

impl Silence {
    /// A number that grows with each tick and each join.
    fn moment() -> usize {
        tick().wrapping_add(JOINS.load(Ordering::Relaxed))
    }

    pub(crate) fn lasts(&self) -> bool {
        self.0.load(Ordering::Relaxed) == Self::moment()
    }
}

/// # Safety
///
/// `family` must have a group, and stay registered until [`close`] has returned.
pub(super) unsafe fn open(family: *mut c::genl_family) {
    FAMILY.store(family, Ordering::Release);
}

pub(super) fn close() {
    FAMILY.store(ptr::null_mut(), Ordering::Release);
    rcu::synchronize();
}

/// The listeners in a packet's namespace.
///
/// # Invariants
///
/// `family` is valid, since the packet's hook runs under RCU.
pub(crate) struct Listeners<'a> {
    family: *const c::genl_family,
    packet: &'a Packet<'a>,
}

impl<'a> Listeners<'a> {
    /// `None` if no namespace has a listener.
    #[inline(always)]
    pub(crate) fn of(packet: &'a Packet<'a>) -> Option<Self> {
        if TICK_WITHOUT_LISTENERS.load(Ordering::Relaxed) == tick() {
            return None;
        }
        let family = FAMILY.load(Ordering::Acquire);
        // SAFETY: The family and the namespace are valid under RCU.
        let listens = !family.is_null() && unsafe { c::tsfw_has_listeners(family, packet.net()) };
        if !listens {
            TICK_WITHOUT_LISTENERS.store(tick(), Ordering::Relaxed);
        }
        listens.then_some(Self { family, packet })
    }

    pub(crate) fn packet(&self) -> &'a Packet<'a> {
        self.packet
    }

    /// Starts a message with room for `data` bytes and a few numbers. It does not sleep.
    pub(crate) fn message(&self, command: u32, data: usize) -> Result<Message, AllocError> {
        // SAFETY: The family is valid by the invariant, and the result is null or a new message.
        unsafe {
            Message::new(c::tsfw_genlmsg_new_event(self.family, command as u8, data + NUMBERS))
        }
    }

    /// Sends `message`, and notes in `silence` if no one took it. A listener that has no
    /// room for it learns that from its socket.
    pub(crate) fn send(self, message: Message, silence: &Silence) {
        let (moment, net) = (Silence::moment(), self.packet.net());
        // SAFETY: The family and the namespace are valid, and the call takes the message over.
        let error = unsafe { c::tsfw_genlmsg_multicast(self.family, net, message.into_raw()) };
        if error == -(c::ESRCH as c_int) {
            silence.0.store(moment, Ordering::Relaxed);
        }
    }
}
