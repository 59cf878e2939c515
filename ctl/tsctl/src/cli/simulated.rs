//! The ruleset that `explain` and `replay` try packets on: the inputs, or else the live one.

use std::time::Duration;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_image::{Catalog, Image};
use tsfw_netlink::Client;
use tsfw_simulate::{Firewall, Memory};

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

    /// What packets have added to the live sets in `catalog`. The kernel does not tell how much
    /// of a meter is used up, so the sets that have meters start empty.
    pub fn memory(&self, catalog: &Catalog) -> Result<Memory> {
        let mut memory = Memory::default();
        let Some(clock) = self.clock else { return Ok(memory) };
        for set in catalog.dynamic_sets.iter().filter(|set| set.set.is_some() && !set.is_metered) {
            let keys = Client::open()?.learned_elements(set)?.into_iter().filter_map(|element| {
                Some((set.key_of(&element.key)?, element.expires.map(|left| clock + left)))
            });
            memory.dynamic_sets.fill(set.identity, keys);
        }
        Ok(memory)
    }

    pub fn firewall(&self) -> Result<Firewall<'_>> {
        Firewall::new(&self.image, self.clock.unwrap_or_default())
    }
}
