//! A compiled ruleset in the making: its catalog, and the segments written so far.

use std::collections::BTreeMap;

use tsfw_common::diagnostic::Result;
use tsfw_image::{Catalog, Delta, CATALOG_SLOT};

use super::{dynamic, limits, segment, Options};

/// The first compilation writes every slot, and a change only those that it affects.
pub struct ImageBuilder {
    pub catalog: Catalog,
    pub options: Options,
    /// The slot of each named set.
    pub(super) set_slots: Vec<u32>,
    segments: BTreeMap<u32, Vec<u8>>,
    /// The bytes written so far.
    pub(super) size: usize,
}

impl ImageBuilder {
    pub fn new(catalog: Catalog, options: Options) -> Self {
        let set_slots = catalog.sets.iter().map(|set| set.slot).collect();
        Self { catalog, options, set_slots, segments: BTreeMap::new(), size: 0 }
    }

    pub(super) fn write(&mut self, slot: u32, segment: Vec<u8>) {
        self.size += segment.len();
        self.segments.insert(slot, segment);
    }

    /// A slot for a shard or a patch.
    pub(super) fn allocate(&mut self) -> u32 {
        self.catalog.free.pop().unwrap_or_else(|| {
            self.catalog.slots += 1;
            self.catalog.slots - 1
        })
    }

    /// Empties a slot, for [`ImageBuilder::allocate`] to hand out again.
    pub fn release(&mut self, slot: u32) -> Result<()> {
        self.catalog.free.push(slot);
        segment::notes_only(&()).map(|empty| self.write(slot, empty))
    }

    /// The segments written so far.
    pub(super) fn segments(&self) -> impl Iterator<Item = &[u8]> {
        self.segments.values().map(Vec::as_slice)
    }

    pub fn finish(mut self) -> Result<Delta> {
        limits::check(&self.catalog)?;
        dynamic::check(&self.catalog)?;
        self.write(CATALOG_SLOT, segment::notes_only(&self.catalog)?);
        Ok(Delta { slots: self.catalog.slots, segments: self.segments })
    }
}
