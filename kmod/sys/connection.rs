// SPDX-License-Identifier: GPL-2.0

//! A packet's connection, and the zone and the helper that it can be given.

use core::marker::PhantomData;
use core::ptr::{self, NonNull};

use super::pernet::Net;
use super::skb::Packet;
use super::{c, nfproto};
use crate::datapath::packet::Family;
use crate::datapath::tracking::{Template, Zoned};

/// An entry of connection tracking.
///
/// # Invariants
///
/// `entry` is no template. A packet in a hook holds a reference to it for `'a`.
#[derive(Clone, Copy)]
pub(crate) struct Connection<'a> {
    entry: NonNull<c::nf_conn>,
    /// Whether that packet goes against the direction of the first.
    pub(crate) is_reply: bool,
    packet: PhantomData<&'a ()>,
}

impl Connection<'_> {
    pub(crate) fn family(self) -> Family {
        // SAFETY: The entry is valid by the invariant.
        let number = unsafe { c::tsfw_ct_l3num(self.entry.as_ptr()) };
        if number == nfproto(Family::V4).into() {
            Family::V4
        } else {
            Family::V6
        }
    }

    pub(crate) fn protocol(self) -> u8 {
        // SAFETY: The entry is valid by the invariant.
        unsafe { c::tsfw_ct_protonum(self.entry.as_ptr()) }
    }

    /// The address and the port of one end of one direction. An IPv4 address is the top 32 bits.
    pub(crate) fn end(self, of_replies: bool, destination: bool) -> (u128, u16) {
        // SAFETY: The entry is valid by the invariant.
        let end = unsafe { c::tsfw_ct_end(self.entry.as_ptr(), of_replies, destination) };
        (u128::from_be_bytes(end.addr), end.port)
    }

    /// Its zone, or 0 if that does not apply to each of the directions that are `wanted`.
    pub(crate) fn zone(self, wanted: Zoned) -> u16 {
        let mut own = 0;
        // SAFETY: The entry is valid by the invariant.
        let zone = unsafe { c::tsfw_ct_zone(self.entry.as_ptr(), &mut own) };
        if own & directions(wanted) == directions(wanted) {
            zone
        } else {
            0
        }
    }

    pub(crate) fn milliseconds_left(self) -> u32 {
        // SAFETY: The entry is valid by the invariant.
        unsafe { c::tsfw_ct_expires_ms(self.entry.as_ptr()) }
    }

    /// The name of the helper that expected it. The bytes after its NUL are arbitrary.
    pub(crate) fn expected_by(self) -> Option<[u8; 16]> {
        // SAFETY: The entry is valid by the invariant, and the name is null or has 16 bytes
        // that last while the hook holds RCU.
        unsafe { c::tsfw_ct_master_helper_name(self.entry.as_ptr()).cast::<[u8; 16]>().as_ref() }
            .copied()
    }

    /// Gives it `helper` if it is new and has none. Returns `None` if there is no memory.
    pub(crate) fn set_helper(self, helper: &HelperRef) -> Option<()> {
        if (helper.family, helper.protocol) != (self.family(), self.protocol()) {
            return Some(());
        }
        // SAFETY: Both are valid by their invariants, and the helper is for such connections.
        // The connection takes a reference to it or, on older kernels, loses it before it is freed.
        unsafe { c::tsfw_ct_set_helper(self.entry.as_ptr(), helper.helper.as_ptr()) }.then_some(())
    }
}

/// The kernel's `NF_CT_ZONE_DIR_*` bits.
fn directions(zoned: Zoned) -> u8 {
    match zoned {
        Zoned::Neither => 0,
        Zoned::Original => 1,
        Zoned::Reply => 2,
        Zoned::Both => 3,
    }
}

/// Keeps one of the kernel's helpers, and its module, for the rules of a namespace.
///
/// # Invariants
///
/// It holds a reference to `helper`, which is for that `family` and that `protocol`.
pub(crate) struct HelperRef {
    helper: NonNull<c::nf_conntrack_helper>,
    family: Family,
    protocol: u8,
    net: Net,
}

// SAFETY: A helper can be used and released from any thread.
unsafe impl Send for HelperRef {}
// SAFETY: As above.
unsafe impl Sync for HelperRef {}

impl HelperRef {
    /// Finds the helper with this `name`, and loads its module if it must.
    pub(crate) fn new(net: Net, name: u128, family: Family, protocol: u8) -> Option<Self> {
        let (name, number) = ((name & !0xff).to_be_bytes(), nfproto(family).into());
        // SAFETY: The name ends in a NUL.
        let helper = unsafe {
            c::nf_conntrack_helper_try_module_get(name.as_ptr().cast(), number, protocol)
        };
        Some(Self { helper: NonNull::new(helper)?, family, protocol, net })
    }
}

impl Drop for HelperRef {
    fn drop(&mut self) {
        // SAFETY: `net` is valid by its invariant, and the reference is ours. Packets that wait
        // in a queue may point to the helper without one, so they go first, as in nftables.
        unsafe {
            c::tsfw_nf_queue_nf_hook_drop(self.net.as_ptr());
            c::nf_conntrack_helper_put(self.helper.as_ptr());
        }
    }
}

impl Packet<'_> {
    pub(crate) fn connection(&self) -> Option<Connection<'_>> {
        let mut is_reply = false;
        // SAFETY: `skb` is valid by the invariant.
        let entry = NonNull::new(unsafe { c::tsfw_skb_connection(self.skb(), &mut is_reply) })?;
        Some(Connection { entry, is_reply, packet: PhantomData })
    }

    /// Says how it is to be tracked, unless that is settled. Returns `None` if there is no memory.
    pub(crate) fn set_template(
        &mut self,
        template: Template,
        zone: u16,
        helper: Option<&HelperRef>,
    ) -> Option<()> {
        // SAFETY: `skb` is valid by the invariant.
        let word = unsafe { (*self.skb())._nfct };
        let has_entry = word > c::NFCT_INFOMASK as usize;
        if has_entry || word != 0 && !template.overrides_notrack {
            return Some(());
        }
        let flags = if template.zone_is_mark { c::NF_CT_FLAG_MARK as u8 } else { 0 };
        let zone = match template.zoned {
            Zoned::Neither => {
                c::nf_conntrack_zone { id: 0, flags: 0, dir: directions(Zoned::Both) }
            }
            zoned => c::nf_conntrack_zone { id: zone, flags, dir: directions(zoned) },
        };
        let helper = helper.map_or(ptr::null_mut(), |held| held.helper.as_ptr());
        // SAFETY: These are a hook's arguments, the packet has no entry, and the helper is
        // null or valid by its invariant.
        unsafe { c::tsfw_skb_set_template(self.skb(), self.net(), &zone, helper) }.then_some(())
    }
}
