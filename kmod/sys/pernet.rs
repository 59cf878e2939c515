// SPDX-License-Identifier: GPL-2.0

//! State for each network namespace.

use core::marker::PhantomData;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use kernel::error::{from_result, to_result};
use kernel::ffi::c_int;
use kernel::prelude::*;

use super::c;
use super::mem::PinnedForC;

/// Where each namespace keeps the state. The kernel assigns it.
static ID: AtomicU32 = AtomicU32::new(0);

/// Set once [`ID`] has a user: it serves one type of state.
static ID_TAKEN: AtomicBool = AtomicBool::new(false);

/// A network namespace, as its own [`State`] knows it.
///
/// It counts no reference, which would keep the namespace alive for ever.
///
/// # Invariants
///
/// It is kept only within that state or a request to it, which the namespace outlives.
#[derive(Clone, Copy)]
pub(crate) struct Net(pub(super) *mut c::net);

// SAFETY: A `struct net` can be used from any thread.
unsafe impl Send for Net {}
// SAFETY: As above.
unsafe impl Sync for Net {}

impl Net {
    pub(super) fn as_ptr(self) -> *mut c::net {
        self.0
    }
}

/// What the module keeps for a namespace. It is dropped when either of them goes.
pub(crate) trait State: Sized + Send + Sync {
    fn new(net: Net) -> Result<Self>;
}

/// Gives every namespace a `T`, for as long as it lives.
pub(super) struct Registration<T>(PinnedForC<c::pernet_operations>, PhantomData<T>);

impl<T: State> Registration<T> {
    pub(super) fn new() -> Result<Self> {
        const { assert!(align_of::<T>() <= align_of::<u64>(), "kmalloc promises no more") };
        if ID_TAKEN.swap(true, Ordering::Relaxed) {
            return Err(EBUSY);
        }
        let operations = PinnedForC::new(c::pernet_operations {
            init: Some(Self::init),
            exit: Some(Self::exit),
            id: ID.as_ptr(),
            size: size_of::<T>(),
            ..Default::default()
        })?;
        // SAFETY: `operations` stays in place until `drop` has unregistered it.
        to_result(unsafe { c::register_pernet_subsys(operations.as_ptr()) })?;
        Ok(Self(operations, PhantomData))
    }

    /// Where `net` keeps its `T`.
    ///
    /// # Safety
    ///
    /// `net` must be valid, and `Self` registered or being registered.
    pub(super) unsafe fn state(net: *const c::net) -> *mut T {
        // SAFETY: The kernel has assigned `ID` and allocated `size` bytes under it.
        unsafe { c::tsfw_net_generic(net, ID.load(Ordering::Relaxed)).cast() }
    }

    /// # Safety
    ///
    /// Only for the kernel to call, when `net` or the registration is new.
    unsafe extern "C" fn init(net: *mut c::net) -> c_int {
        from_result(|| {
            let state = T::new(Net(net))?;
            // SAFETY: The place is allocated, and not yet in use.
            unsafe { Self::state(net).write(state) };
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only for the kernel to call, once, after `init` has succeeded.
    unsafe extern "C" fn exit(net: *mut c::net) {
        // SAFETY: `init` wrote the state. Either the namespace has no socket left, or
        // the registration is going, after the netlink family that used it.
        unsafe { Self::state(net).drop_in_place() }
    }
}

impl<T> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: `new` registered it.
        unsafe { c::unregister_pernet_subsys(self.0.as_ptr()) }
    }
}
