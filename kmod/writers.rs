// SPDX-License-Identifier: GPL-2.0

//! The queue in which programs that change the ruleset wait for their turn.
//!
//! A writer asks for its turn, and the reply is held back until that has come. So it waits
//! in userspace. To sleep in its request instead would hold a lock that all of generic
//! netlink shares.

use kernel::prelude::*;

use crate::refusal::Refusal;
use crate::sys::message::Reply;
use crate::sys::{c, mem};

struct Writer {
    port: u32,
    /// Allocated beforehand, so that a turn can always be passed on.
    reply: Option<Reply>,
}

/// The writers in order of arrival, then free places. It is the first one's turn.
pub(crate) struct Writers(KVVec<Option<Writer>>);

impl Writers {
    pub(crate) fn new() -> Self {
        Self(KVVec::new())
    }

    /// Queues `port`, which is sent `reply` when its turn has come.
    pub(crate) fn join(&mut self, port: u32, reply: Reply) -> Result<(), Refusal> {
        if self.place(port).is_some() {
            return Err(Refusal::invalid("this socket has asked for its turn already"));
        }
        let writer = Some(Writer { port, reply: Some(reply) });
        if let Some(free) = self.0.iter_mut().find(|place| place.is_none()) {
            *free = writer;
        } else if self.0.len() < c::TSFW_MAX_WRITERS as usize {
            self.0.push(writer, mem::gfp())?;
        } else {
            return Err(Refusal::new(c::EBUSY, "TSFW_MAX_WRITERS writers are waiting already"));
        }
        self.call();
        Ok(())
    }

    pub(crate) fn leave(&mut self, port: u32) {
        if let Some(place) = self.place(port) {
            self.0[place] = None;
            self.0[place..].rotate_left(1);
            self.call();
        }
    }

    fn place(&self, port: u32) -> Option<usize> {
        self.0.iter().map_while(Option::as_ref).position(|writer| writer.port == port)
    }

    /// Tells the first writer, unless it knows.
    fn call(&mut self) {
        if let Some(reply) = self.0.first_mut().and_then(|first| first.as_mut()?.reply.take()) {
            // A socket that cannot take it is closing, or hears of the overrun.
            let _ = reply.send();
        }
    }
}
