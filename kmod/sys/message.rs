// SPDX-License-Identifier: GPL-2.0

//! Generic netlink messages on their way out.

use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::slice;

use kernel::alloc::AllocError;
use kernel::error::to_result;
use kernel::ffi::c_int;
use kernel::prelude::*;

use super::c;
use super::pernet::Net;

/// Room for all the numbers and names that a message has beside its data.
pub(super) const NUMBERS: usize = 256;

/// A message that is being written.
///
/// # Invariants
///
/// It owns the buffer, which holds one unfinished message.
pub(crate) struct Message(NonNull<c::sk_buff>);

// SAFETY: A buffer that has one owner can move between threads.
unsafe impl Send for Message {}

impl Message {
    /// # Safety
    ///
    /// `skb` must be null, or the caller's to give away and hold the headers of a message.
    pub(super) unsafe fn new(skb: *mut c::sk_buff) -> Result<Self, AllocError> {
        NonNull::new(skb).map(Self).ok_or(AllocError)
    }

    pub(super) fn into_raw(self) -> *mut c::sk_buff {
        ManuallyDrop::new(self).0.as_ptr()
    }

    /// Adds an attribute of `len` zeros, for the caller to fill.
    pub(crate) fn bytes(&mut self, attribute: u32, len: usize) -> Result<&mut [u8]> {
        let len = u16::try_from(len).map_err(|_| E2BIG)?;
        // SAFETY: The buffer is ours. The result is null, or a header with `len` bytes after it.
        unsafe {
            let header = c::nla_reserve(self.0.as_ptr(), attribute as c_int, len.into());
            let value = NonNull::new(header).ok_or(E2BIG)?.add(1).cast::<u8>();
            value.write_bytes(0, len.into());
            Ok(slice::from_raw_parts_mut(value.as_ptr(), len.into()))
        }
    }

    /// Adds `text` up to its first NUL, unless that leaves nothing.
    pub(crate) fn text(&mut self, attribute: u32, text: &[u8]) -> Result {
        match text.split(|&byte| byte == 0).next() {
            Some(text @ [_, ..]) => self.put(attribute, text),
            _ => Ok(()),
        }
    }

    pub(crate) fn u32(&mut self, attribute: u32, value: u32) -> Result {
        self.put(attribute, &value.to_ne_bytes())
    }

    fn put(&mut self, attribute: u32, value: &[u8]) -> Result {
        let (skb, len) = (self.0.as_ptr(), u16::try_from(value.len()).map_err(|_| E2BIG)?);
        // SAFETY: The buffer is ours, and `value` has `len` bytes.
        to_result(unsafe { c::nla_put(skb, attribute as c_int, len.into(), value.as_ptr().cast()) })
    }

    pub(crate) fn u64(&mut self, attribute: u32, value: u64) -> Result {
        let (skb, data) = (self.0.as_ptr(), (&raw const value).cast());
        let (attribute, padding) = (attribute as c_int, c::TSFW_A_PAD as c_int);
        // SAFETY: The buffer is ours, and `data` points to eight bytes.
        to_result(unsafe { c::nla_put_64bit(skb, attribute, 8, data, padding) })
    }
}

impl Drop for Message {
    fn drop(&mut self) {
        // SAFETY: The buffer is ours.
        unsafe { c::tsfw_nlmsg_free(self.0.as_ptr()) }
    }
}

/// A message to the sender of a request. The namespace's state may keep it for later.
pub(crate) struct Reply {
    pub(super) message: Message,
    pub(super) net: Net,
    pub(super) port: u32,
}

impl Reply {
    pub(crate) fn send(self) -> Result {
        let (net, skb) = (self.net.as_ptr(), self.message.into_raw());
        // SAFETY: `net` is valid by its invariant. The call takes `skb` over, even if it fails.
        to_result(unsafe { c::tsfw_genlmsg_unicast(net, skb, self.port) })
    }
}

impl Deref for Reply {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}

impl DerefMut for Reply {
    fn deref_mut(&mut self) -> &mut Message {
        &mut self.message
    }
}
