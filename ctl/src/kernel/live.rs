//! One generation of the live ruleset.

use super::Client;
use crate::diagnostic::Result;
use crate::image::{Notes, Store};

/// Reading it fails once another generation has taken over.
pub struct Live<'a> {
    pub client: &'a mut Client,
    pub generation: u64,
}

impl Store for Live<'_> {
    fn notes<T: Notes>(&mut self, slot: u32) -> Result<T> {
        self.client.notes(self.generation, slot)
    }
}
