// SPDX-License-Identifier: GPL-2.0

//! A module with the fault that `FAULT` names when it is built. `qemu/planted` loads it.

use kernel::prelude::*;
use kernel::sync::{new_mutex, new_spinlock};

module! {
    type: Planted,
    name: "planted",
    description: "A fault for the debug kernel to find",
    license: "GPL v2",
}

struct Planted;

impl kernel::Module for Planted {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        match env!("FAULT") {
            "use-after-free" => use_after_free()?,
            // Several, since a stale copy of a pointer can hide one leak.
            "leak" => (0..8).try_for_each(|_| block().map(read))?,
            "atomic-sleep" => atomic_sleep()?,
            "lock-inversion" => lock_inversion()?,
            _ => return Err(EINVAL),
        }
        Ok(Self)
    }
}

const SIZE: usize = 100;

/// A block that nothing frees.
fn block() -> Result<*const u8> {
    Ok(KBox::into_raw(KBox::new([0u8; SIZE], GFP_KERNEL)?).cast())
}

fn read(byte: *const u8) {
    // SAFETY: None. That is what the kernel is to notice.
    unsafe { byte.read_volatile() };
}

fn use_after_free() -> Result {
    let block = KBox::new([0u8; SIZE], GFP_KERNEL)?;
    let stale = block.as_ptr();
    drop(block);
    read(stale);
    Ok(())
}

fn atomic_sleep() -> Result {
    let lock = KBox::pin_init(new_spinlock!(()), GFP_KERNEL)?;
    let _held = lock.lock();
    KBox::new(0u8, GFP_KERNEL)?;
    Ok(())
}

fn lock_inversion() -> Result {
    let a = KBox::pin_init(new_mutex!(()), GFP_KERNEL)?;
    let b = KBox::pin_init(new_mutex!(()), GFP_KERNEL)?;
    drop((a.lock(), b.lock()));
    drop((b.lock(), a.lock()));
    Ok(())
}
