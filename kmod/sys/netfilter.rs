// SPDX-License-Identifier: GPL-2.0

//! Netfilter hooks.

use kernel::error::to_result;
use kernel::ffi::{c_uint, c_void};
use kernel::prelude::*;

use super::cpu::Cpu;
use super::mem::{self, Lent};
use super::pernet::Net;
use super::skb::Packet;
use super::{c, rcu};
use crate::datapath::chain;
use crate::datapath::packet::Family;

/// The kernel's number for `family`.
pub(super) fn nfproto(family: Family) -> u8 {
    match family {
        Family::V4 => c::NFPROTO_IPV4 as u8,
        Family::V6 => c::NFPROTO_IPV6 as u8,
    }
}

/// A place on the packets' way through the stack.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Point {
    pub(crate) family: Family,
    /// The number of a [hook](crate::datapath::chain::Hook).
    pub(crate) hook: u8,
    pub(crate) priority: i32,
}

impl Point {
    /// Whether the packets that this host sends come here in the sender's own task.
    pub(crate) fn is_outbound(self) -> bool {
        self.hook >= chain::Hook::Output as u8
    }
}

/// What a [`Hook`] asks about each packet.
pub(crate) trait Filter: Send + Sync {
    /// Whether `packet` may go on. It must not sleep.
    fn accepts(&self, packet: Packet<'_>, cpu: &Cpu) -> bool;

    /// A further question, which only [outbound](Point::is_outbound) hooks ask, and ask first.
    fn admits_sent(&self, packet: Packet<'_>, cpu: &Cpu) -> bool;
}

/// A filter that sees the packets at some point, until it is dropped.
pub(crate) struct Hook<F> {
    net: Net,
    point: Point,
    operations: Lent<c::nf_hook_ops>,
    _filter: KBox<F>,
}

impl<F: Filter> Hook<F> {
    pub(crate) fn register(net: Net, point: Point, filter: F) -> Result<Self> {
        let filter = KBox::new(filter, mem::gfp())?;
        let operations = Lent::new(c::nf_hook_ops {
            hook: Some(if point.is_outbound() { Self::call_outbound } else { Self::call }),
            priv_: (&raw const *filter).cast_mut().cast(),
            pf: nfproto(point.family),
            hooknum: point.hook.into(),
            priority: point.priority,
            ..Default::default()
        })?;
        // SAFETY: `net` is valid by its invariant. The two allocations stay until
        // `drop` has unregistered them and the last packet has left.
        to_result(unsafe { c::nf_register_net_hook(net.as_ptr(), operations.as_ptr()) })?;
        Ok(Self { net, point, operations, _filter: filter })
    }

    pub(crate) fn point(&self) -> Point {
        self.point
    }

    /// # Safety
    ///
    /// Only for netfilter to call, with what `register` gave it.
    unsafe extern "C" fn call_outbound(
        filter: *mut c_void,
        skb: *mut c::sk_buff,
        state: *const c::nf_hook_state,
    ) -> c_uint {
        // The CPU must not be switched to another ruleset between the two questions.
        let cpu = Cpu::hold();
        // SAFETY: Netfilter calls under RCU, which keeps the filter, and lends us the packet.
        if !unsafe { (*filter.cast::<F>()).admits_sent(Packet::new(skb, &*state), &cpu) } {
            return c::NF_DROP;
        }
        // SAFETY: These are netfilter's arguments.
        unsafe { Self::call(filter, skb, state) }
    }

    /// # Safety
    ///
    /// Only for netfilter to call, with what `register` gave it.
    #[inline(never)]
    unsafe extern "C" fn call(
        filter: *mut c_void,
        skb: *mut c::sk_buff,
        state: *const c::nf_hook_state,
    ) -> c_uint {
        // SAFETY: Netfilter calls under RCU, which keeps the filter, and lends us the packet.
        let (filter, packet) = unsafe { (&*filter.cast::<F>(), Packet::new(skb, &*state)) };
        if filter.accepts(packet, &Cpu::hold()) {
            c::NF_ACCEPT
        } else {
            c::NF_DROP
        }
    }
}

impl<F> Drop for Hook<F> {
    fn drop(&mut self) {
        // SAFETY: `register` registered it in this namespace.
        unsafe { c::nf_unregister_net_hook(self.net.as_ptr(), self.operations.as_ptr()) };
        // Unregistering does not wait for packets that are about to call the filter.
        rcu::synchronize();
    }
}
