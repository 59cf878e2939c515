//! What the edits of chains and of sets have in common.

use std::collections::btree_map::{BTreeMap, Entry};
use std::time::Duration;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_syntax::Reader;

use crate::builder::ImageBuilder;

/// What the edits of one transaction share.
pub struct Context<'a, S> {
    pub builder: ImageBuilder,
    pub store: &'a mut S,
    pub reader: Reader<'a>,
    pub clock: Duration,
    pub warnings: Vec<Diagnostic>,
}

/// The edit of `id`, which `open` starts if there is none yet.
pub fn opened<T>(
    edits: &mut BTreeMap<u32, T>,
    id: u32,
    open: impl FnOnce() -> Result<T>,
) -> Result<&mut T> {
    Ok(match edits.entry(id) {
        Entry::Occupied(entry) => entry.into_mut(),
        Entry::Vacant(entry) => entry.insert(open()?),
    })
}
