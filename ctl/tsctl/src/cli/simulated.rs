//! The ruleset that `explain` and `replay` try packets on: the inputs, or else the live one.

use std::time::Duration;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_image::Image;
use tsfw_netlink::Client;
use tsfw_simulate::Firewall;

use super::output::Output;
use super::progress::Progress;
use super::sources::Sources;

pub struct Simulated {
    image: Image,
    /// If it is live, its clock.
    clock: Option<Duration>,
}

impl Simulated {
    pub fn open(sources: &Sources, out: &mut Output) -> Result<Self> {
        if !sources.inputs.is_empty() {
            return Ok(Self { image: sources.build(out)?.image, clock: None });
        }
        let _progress = Progress::start("reading the live ruleset");
        Client::open()?.snapshot(|client, status| match status.generation {
            0 => Err(Diagnostic::new("no ruleset is loaded, so tsfw lets every packet through")
                .help("name rule files to try them without loading them")),
            generation => Ok(Self { image: client.image(generation)?, clock: Some(status.clock) }),
        })
    }

    pub fn is_live(&self) -> bool {
        self.clock.is_some()
    }

    pub fn firewall(&self) -> Result<Firewall<'_>> {
        Firewall::new(&self.image, self.clock.unwrap_or_default())
    }
}
