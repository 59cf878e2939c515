// SPDX-License-Identifier: GPL-2.0

//! A module with the fault that `FAULT` names when it is built. `qemu/planted` loads it.

use kernel::prelude::*;

module! {
    type: Planted,
    name: "planted",
    description: "A fault for the debug kernel to find",
    license: "GPL v2",
}

struct Planted;

impl kernel::Module for Planted {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        // Several, since a stale copy of a pointer can hide one leak.
        for _ in 0..8 {
            let block = KBox::into_raw(KBox::new([0u8; 100], GFP_KERNEL)?);
            if env!("FAULT") == "overrun" {
                // SAFETY: It is not safe: this reads the byte after the block.
                unsafe { block.add(1).cast::<u8>().read_volatile() };
            }
        }
        Ok(Self)
    }
}
