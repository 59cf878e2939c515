// SPDX-License-Identifier: GPL-2.0

//! References to this module.

use super::c;

/// Makes `rmmod` fail until it is dropped.
///
/// It must be dropped in a request, a timer or a namespace's exit. Unloading waits for
/// those, so the code that drops the last one is not freed while it runs.
pub(crate) struct ModuleRef(());

impl ModuleRef {
    /// `None` if the module is being unloaded already.
    pub(crate) fn new() -> Option<Self> {
        // SAFETY: The module is there, since its code is running.
        unsafe { c::try_module_get(c::tsfw_this_module()) }.then(|| Self(()))
    }
}

impl Drop for ModuleRef {
    fn drop(&mut self) {
        // SAFETY: This undoes `new`.
        unsafe { c::module_put(c::tsfw_this_module()) }
    }
}
