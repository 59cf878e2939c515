//! The first lines of `show` and of the summary.

use std::time::Duration;

use serde::Serialize;
use tsfw_common::diagnostic::Result;
use tsfw_netlink::Status;

use crate::cli::output::Output;

const NOTHING: &str = "no ruleset is loaded: tsfw lets every packet through";

/// What the summary and the listing both start with.
#[derive(Serialize)]
pub struct Heading {
    pub generation: u64,
    pub memory_bytes: u64,
    /// The time left to confirm a load.
    pub pending_seconds: Option<u64>,
}

impl Heading {
    pub fn new(status: &Status) -> Self {
        let seconds = |left: Duration| left.as_secs_f64().ceil() as u64;
        let pending_seconds = status.pending.map(seconds);
        Self { generation: status.generation, memory_bytes: status.memory, pending_seconds }
    }

    pub fn write(&self, out: &mut Output) -> Result<()> {
        match self.generation {
            0 => out.line(NOTHING)?,
            generation => out.line(format_args!("generation  {generation}"))?,
        }
        self.pending_seconds.map_or(Ok(()), |seconds| {
            out.line(format_args!("pending     rolls back in {seconds} s without `tsctl confirm`"))
        })
    }
}
