// SPDX-License-Identifier: GPL-2.0

//! Why a request fails: an error code for programs and a text for people.

use core::fmt;

use kernel::alloc::AllocError;
use kernel::prelude::*;

use crate::datapath::verify::Flaw;
use crate::sys::c;

/// The reason for refusing a request. Netlink has room for 79 bytes of text.
#[derive(Clone, Copy)]
pub(crate) struct Refusal {
    code: i32,
    text: &'static str,
    slot: Option<u32>,
}

impl Refusal {
    pub(crate) const STALE: Self = Self::new(c::ESTALE, "the ruleset has changed meanwhile");

    pub(crate) const fn new(errno: u32, text: &'static str) -> Self {
        Self { code: -(errno as i32), text, slot: None }
    }

    /// The request is malformed or out of order.
    pub(crate) const fn invalid(text: &'static str) -> Self {
        Self::new(c::EINVAL, text)
    }

    /// A stated limit is exceeded.
    pub(crate) const fn too_big(text: &'static str) -> Self {
        Self::new(c::E2BIG, text)
    }

    pub(crate) const fn damaged(slot: u32, flaw: Flaw) -> Self {
        Self { slot: Some(slot), ..Self::new(c::EBADMSG, flaw) }
    }

    /// Another part of the kernel has failed.
    pub(crate) fn failed(error: Error, text: &'static str) -> Self {
        let text = if error == ENOMEM { "out of memory" } else { text };
        Self { code: error.to_errno(), text, slot: None }
    }

    /// The negative error code.
    pub(crate) fn code(&self) -> i32 {
        self.code
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::failed(error, "the reply cannot be delivered")
    }
}

impl From<AllocError> for Refusal {
    fn from(_: AllocError) -> Self {
        ENOMEM.into()
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(slot) = self.slot {
            write!(f, "segment {slot}: ")?;
        }
        f.write_str(self.text)
    }
}
