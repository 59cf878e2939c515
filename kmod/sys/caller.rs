// SPDX-License-Identifier: GPL-2.0

//! Who makes a request.

use super::c;

/// `None` for the machine's administrator. For anyone else, a number that stands
/// for a user or a container, and that making more namespaces does not change.
pub(crate) fn tenant() -> Option<u32> {
    // SAFETY: Both only read the current task's credentials.
    unsafe { (!c::tsfw_caller_is_admin()).then(|| c::tsfw_caller_tenant()) }
}
