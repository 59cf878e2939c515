//! One generation of the live ruleset.

use tsfw_common::diagnostic::Result;
use tsfw_image::{Notes, Store};

use super::Client;

/// The ruleset in the kernel, as a [`Store`]. Reading it fails once another generation has taken over.
pub struct Live<'a> {
    pub client: &'a mut Client,
    pub generation: u64,
}

impl Store for Live<'_> {
    fn notes<T: Notes>(&mut self, slot: u32) -> Result<T> {
        self.client.notes(self.generation, slot)
    }
}
