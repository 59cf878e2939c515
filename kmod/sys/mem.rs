// SPDX-License-Identifier: GPL-2.0

//! Allocation: charged to the caller's cgroup, and quiet when it fails.

use core::cell::UnsafeCell;

use kernel::alloc::{AllocError, Flags};
use kernel::ffi::c_void;
use kernel::prelude::*;

use super::{c, sched};

const CACHE_LINE: usize = 64;

/// The flags of every allocation.
pub(crate) fn gfp() -> Flags {
    GFP_KERNEL_ACCOUNT | __GFP_NOWARN
}

/// The bytes of memory that the machine has.
pub(crate) fn total() -> usize {
    // SAFETY: It only reads a counter.
    unsafe { c::tsfw_totalram_bytes() }
}

/// `len`, rounded up so that so many items fill whole cache lines.
fn padded<T>(len: usize) -> Option<usize> {
    let per_line = CACHE_LINE >> size_of::<T>().trailing_zeros().min(CACHE_LINE.ilog2());
    len.checked_next_multiple_of(per_line)
}

/// An empty vector with room for `len` items, on cache lines of its own.
///
/// `kvmalloc` aligns a block to the largest power of two that divides its size, up to a page.
pub(crate) fn reserve<T>(len: usize) -> Result<KVVec<T>, AllocError> {
    KVVec::with_capacity(padded::<T>(len).ok_or(AllocError)?, gfp())
}

/// The most bytes that [`reserve`] takes from the machine for `len` items.
pub(crate) fn footprint<T>(len: usize) -> usize {
    let bytes = padded::<T>(len).unwrap_or(len) * size_of::<T>();
    // SAFETY: It only computes.
    unsafe { c::kmalloc_size_roundup(bytes) }
}

/// A vector of `len` items from `make`, [on cache lines of its own](reserve).
pub(crate) fn filled<T>(len: usize, mut make: impl FnMut() -> T) -> Result<KVVec<T>, AllocError> {
    let mut items = reserve(len)?;
    for index in 0..len {
        items.push(make(), gfp())?;
        sched::pace(index);
    }
    Ok(items)
}

/// A value at a fixed address, which C may hold on to and write to.
pub(super) struct PinnedForC<T>(KBox<UnsafeCell<T>>);

// SAFETY: Only a raw pointer comes out, and whoever uses it answers for that use.
unsafe impl<T> Send for PinnedForC<T> {}
// SAFETY: As above.
unsafe impl<T> Sync for PinnedForC<T> {}

impl<T> PinnedForC<T> {
    pub(super) fn new(value: T) -> Result<Self, AllocError> {
        KBox::new(UnsafeCell::new(value), gfp()).map(Self)
    }

    pub(super) fn as_ptr(&self) -> *mut T {
        self.0.get()
    }
}

/// A boxed value whose type has been forgotten, so that its owner need not name that type.
///
/// # Invariants
///
/// `value` came from a [`KBox`] of the type that `free` takes it for.
pub(super) struct AnyBox {
    value: *mut c_void,
    free: unsafe fn(*mut c_void),
}

// SAFETY: `new` takes only values that are `Send` and `Sync`.
unsafe impl Send for AnyBox {}
// SAFETY: As above.
unsafe impl Sync for AnyBox {}

impl AnyBox {
    pub(super) fn new<T: Send + Sync + 'static>(value: T) -> Result<Self, AllocError> {
        /// # Safety
        ///
        /// `value` must have come from a `KBox<T>`, and not be used again.
        unsafe fn free<T>(value: *mut c_void) {
            // SAFETY: The caller vouches for it.
            drop(unsafe { KBox::<T>::from_raw(value.cast()) });
        }
        Ok(Self { value: KBox::into_raw(KBox::new(value, gfp())?).cast(), free: free::<T> })
    }

    pub(super) fn as_ptr(&self) -> *mut c_void {
        self.value
    }
}

impl Drop for AnyBox {
    fn drop(&mut self) {
        // SAFETY: The two belong together by the invariant, and this is the last use.
        unsafe { (self.free)(self.value) }
    }
}
