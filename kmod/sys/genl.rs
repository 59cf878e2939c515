// SPDX-License-Identifier: GPL-2.0

//! A generic netlink family for administrators, served by each namespace's state.

use core::fmt::{self, Write};
use core::ptr::NonNull;
use core::slice;

use kernel::alloc::AllocError;
use kernel::error::to_result;
use kernel::ffi::{c_int, c_ulong, c_void};
use kernel::prelude::*;

use super::mem::{self, PinnedForC};
use super::message::{Message, Reply, NUMBERS};
use super::pernet::{self, Net};
use super::{c, multicast};
use crate::refusal::Refusal;

/// What an attribute holds. The kernel checks requests against this.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    U32,
    U64,
    /// Up to so many bytes.
    Binary(u16),
}

/// A family. Each command needs `CAP_NET_ADMIN` over the sender's namespace.
pub(crate) trait Service: pernet::State {
    /// With its NUL.
    const NAME: &'static [u8];
    /// The name of its [multicast] group, with its NUL.
    const GROUP: &'static [u8];
    const VERSION: u32;
    /// Commands are numbered from 1 to this.
    const LAST_COMMAND: u32;
    /// The attributes that requests can have.
    const POLICY: &'static [(u32, Kind)];

    /// Serves a request. Several can run at once, and they can sleep.
    fn serve(&self, request: &Request<'_>) -> Result<(), Refusal>;

    /// Hears that a generic netlink socket, of whatever family, has been closed.
    fn closed(&self, port: u32);
}

/// Offers an `S` in every namespace, for as long as it lives.
pub(crate) struct Registration<S> {
    // Fields drop in order: first requests stop, then notifications, then the states go.
    _family: Family,
    _notifier: Notifier,
    _states: pernet::Registration<S>,
}

impl<S: Service> Registration<S> {
    pub(crate) fn new() -> Result<Self> {
        let _states = pernet::Registration::new()?;
        let _notifier = Notifier::register::<S>()?;
        Ok(Self { _family: Family::register::<S>()?, _notifier, _states })
    }
}

/// The registered family, and the tables that it points to.
struct Family {
    family: PinnedForC<c::genl_family>,
    _tables: PinnedForC<(KVVec<c::genl_small_ops>, KVVec<c::nla_policy>)>,
    _group: PinnedForC<c::genl_multicast_group>,
}

impl Family {
    fn register<S: Service>() -> Result<Self> {
        let mut cmd = 0;
        let operations = mem::filled(S::LAST_COMMAND as usize, || {
            cmd += 1;
            let flags = c::GENL_UNS_ADMIN_PERM as u8;
            c::genl_small_ops { doit: Some(Self::serve::<S>), cmd, flags, ..Default::default() }
        })?;

        let maxattr = S::POLICY.iter().map(|&(attribute, _)| attribute).max().unwrap_or(0);
        let mut policy = mem::filled(maxattr as usize + 1, c::nla_policy::default)?;
        for &(attribute, kind) in S::POLICY {
            let rule = &mut policy[attribute as usize];
            (rule.type_, rule.len) = match kind {
                Kind::U32 => (c::NLA_U32 as u8, 0),
                Kind::U64 => (c::NLA_U64 as u8, 0),
                Kind::Binary(most) => (c::NLA_BINARY as u8, most),
            };
        }

        let flags = c::TSFW_GROUP_FLAGS as u8;
        let mut group = c::genl_multicast_group { flags, ..Default::default() };
        group.name[..S::GROUP.len()].copy_from_slice(S::GROUP);
        let _group = PinnedForC::new(group)?;

        let mut family = c::genl_family {
            version: S::VERSION,
            maxattr,
            policy: policy.as_ptr(),
            small_ops: operations.as_ptr(),
            n_small_ops: cmd,
            mcgrps: _group.as_ptr(),
            n_mcgrps: 1,
            bind: Some(multicast::joining),
            // SAFETY: It only takes an address.
            module: unsafe { c::tsfw_this_module() },
            ..Default::default()
        };
        family.name[..S::NAME.len()].copy_from_slice(S::NAME);
        family.set_netnsok(1);
        family.set_parallel_ops(1);
        let (family, _tables) = (PinnedForC::new(family)?, PinnedForC::new((operations, policy))?);
        // SAFETY: The family and its tables stay in place until `drop` has unregistered it.
        to_result(unsafe { c::genl_register_family(family.as_ptr()) })?;
        // SAFETY: It has a group, and `drop` closes that first.
        unsafe { multicast::open(family.as_ptr()) };
        Ok(Self { family, _tables, _group })
    }

    /// # Safety
    ///
    /// Only for generic netlink to call, with a request that has passed the policy.
    unsafe extern "C" fn serve<S: Service>(_: *mut c::sk_buff, info: *mut c::genl_info) -> c_int {
        // SAFETY: `info` is valid during the call. The sender's socket keeps its
        // namespace, and the states outlive the family.
        let (request, state) = unsafe {
            (Request(&*info), &*pernet::Registration::<S>::state(c::tsfw_genl_info_net(info)))
        };
        state.serve(&request).map_or_else(|refusal| request.refuse(&refusal), |()| 0)
    }
}

impl Drop for Family {
    fn drop(&mut self) {
        multicast::close();
        // SAFETY: `register` registered it. This waits for running requests.
        unsafe { c::genl_unregister_family(self.family.as_ptr()) };
    }
}

/// A subscription to the closing of netlink sockets.
struct Notifier(PinnedForC<c::notifier_block>);

impl Notifier {
    fn register<S: Service>() -> Result<Self> {
        let block =
            c::notifier_block { notifier_call: Some(Self::call::<S>), ..Default::default() };
        let block = PinnedForC::new(block)?;
        // SAFETY: `block` stays in place until `drop` has unregistered it.
        to_result(unsafe { c::netlink_register_notifier(block.as_ptr()) })?;
        Ok(Self(block))
    }

    /// # Safety
    ///
    /// Only for netlink's notifier chain to call.
    unsafe extern "C" fn call<S: Service>(
        _: *mut c::notifier_block,
        event: c_ulong,
        socket: *mut c_void,
    ) -> c_int {
        // SAFETY: This is what the chain passes.
        let socket = unsafe { &*socket.cast::<c::netlink_notify>() };
        if event == c::NETLINK_URELEASE as c_ulong && socket.protocol == c::NETLINK_GENERIC as c_int
        {
            // SAFETY: The socket still keeps its namespace, and the states outlive the notifier.
            unsafe { &*pernet::Registration::<S>::state(socket.net) }.closed(socket.portid);
        }
        c::NOTIFY_DONE as c_int
    }
}

impl Drop for Notifier {
    fn drop(&mut self) {
        // SAFETY: `register` registered it. This waits for running calls.
        unsafe { c::netlink_unregister_notifier(self.0.as_ptr()) };
    }
}

/// A request that is being served.
///
/// # Invariants
///
/// The pointers in it are valid, and its attributes have passed the family's policy.
pub(crate) struct Request<'a>(&'a c::genl_info);

impl<'a> Request<'a> {
    pub(crate) fn command(&self) -> u32 {
        // SAFETY: The header is valid by the invariant.
        unsafe { (*self.0.genlhdr).cmd }.into()
    }

    /// The number of the sender's socket within its namespace.
    pub(crate) fn port(&self) -> u32 {
        self.0.snd_portid
    }

    pub(crate) fn bytes(&self, attribute: u32) -> Option<&'a [u8]> {
        // SAFETY: `attrs` has `maxattr + 1` entries. Each is null or an attribute whose
        // length, which includes its header, has been checked against the message.
        unsafe {
            let all = slice::from_raw_parts(self.0.attrs, (*self.0.family).maxattr as usize + 1);
            let header = NonNull::new(*all.get(attribute as usize)?)?;
            let whole = slice::from_raw_parts(header.as_ptr().cast(), header.read().nla_len.into());
            whole.get(size_of::<c::nlattr>()..)
        }
    }

    pub(crate) fn u32(&self, attribute: u32) -> Option<u32> {
        self.bytes(attribute)?.try_into().ok().map(u32::from_ne_bytes)
    }

    pub(crate) fn u64(&self, attribute: u32) -> Option<u64> {
        self.bytes(attribute)?.try_into().ok().map(u64::from_ne_bytes)
    }

    /// Starts a reply with room for `data` bytes and a few numbers.
    pub(crate) fn reply(&self, data: usize) -> Result<Reply, AllocError> {
        let info = (&raw const *self.0).cast_mut();
        // SAFETY: `info` is valid, and only read. The result is null or a new message.
        let message = unsafe { Message::new(c::tsfw_genlmsg_new_reply(info, data + NUMBERS)) }?;
        // SAFETY: As above.
        let net = Net(unsafe { c::tsfw_genl_info_net(info) });
        Ok(Reply { message, net, port: self.port() })
    }

    /// The number by which a socket joins the family's multicast group.
    pub(crate) fn group(&self) -> u32 {
        // SAFETY: The family is valid by the invariant.
        unsafe { (*self.0.family).mcgrp_offset }
    }

    /// Puts the refusal's text in the extended ACK, and returns its error code.
    fn refuse(&self, refusal: &Refusal) -> c_int {
        // SAFETY: It is null or valid by the invariant, and only this request uses it.
        if let Some(ack) = unsafe { self.0.extack.as_mut() } {
            ack._msg_buf.fill(0);
            let [text @ .., _nul] = &mut ack._msg_buf;
            // Too long a text is cut short.
            let _ = write!(Cursor(text.iter_mut()), "{refusal}");
            ack._msg = ack._msg_buf.as_ptr();
        }
        refusal.code()
    }
}

struct Cursor<'a>(slice::IterMut<'a, u8>);

impl Write for Cursor<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().try_for_each(|byte| self.0.next().map(|to| *to = byte).ok_or(fmt::Error))
    }
}
