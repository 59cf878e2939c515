// SPDX-License-Identifier: GPL-2.0

//! Network interfaces.

use core::marker::PhantomData;
use core::ptr::NonNull;

use super::c;

/// The bytes of an interface's name. Those after its NUL are arbitrary.
pub(crate) type InterfaceName = [u8; 16];

/// An interface.
///
/// Its members are read at the offsets that `helpers.h` gives. A call to fetch one would
/// cost more than the rule that asks.
///
/// # Invariants
///
/// The device is valid for `'a`.
#[derive(Clone, Copy)]
pub(crate) struct Device<'a>(NonNull<c::net_device>, PhantomData<&'a ()>);

impl Device<'_> {
    /// # Safety
    ///
    /// `device` must be null, or valid for as long as the result lives.
    #[inline(always)]
    pub(super) unsafe fn new(device: *mut c::net_device) -> Option<Self> {
        NonNull::new(device).map(|device| Self(device, PhantomData))
    }

    /// # Safety
    ///
    /// `struct net_device` must have a `T` at `offset`.
    #[inline(always)]
    unsafe fn member<T>(self, offset: u32) -> T {
        // SAFETY: The device is valid by the invariant, and the caller vouches for the member.
        unsafe { self.0.as_ptr().byte_add(offset as usize).cast::<T>().read() }
    }

    /// The name of `device`, which is empty if there is none.
    #[inline(always)]
    pub(crate) fn name(device: Option<Self>) -> InterfaceName {
        // SAFETY: The name has `IFNAMSIZ` bytes.
        device.map_or_else(Default::default, |device| unsafe { device.member(c::TSFW_DEV_NAME) })
    }

    /// The address of `device`, which is null if there is none.
    pub(super) fn as_ptr(device: Option<Self>) -> *const c::net_device {
        device.map_or(core::ptr::null(), |device| device.0.as_ptr())
    }

    pub(crate) fn index(self) -> u32 {
        // SAFETY: The index is an `int`.
        unsafe { self.member(c::TSFW_DEV_INDEX) }
    }

    /// One of the kernel's `ARPHRD_*` types.
    pub(crate) fn hardware_type(self) -> u16 {
        // SAFETY: The type is an `unsigned short`.
        unsafe { self.member(c::TSFW_DEV_TYPE) }
    }

    pub(crate) fn is_loopback(self) -> bool {
        // SAFETY: The flags are an `unsigned int`.
        unsafe { self.member::<u32>(c::TSFW_DEV_FLAGS) & c::TSFW_IFF_LOOPBACK != 0 }
    }

    pub(crate) fn group(self) -> u32 {
        // SAFETY: The group is an `int`.
        unsafe { self.member(c::TSFW_DEV_GROUP) }
    }
}
