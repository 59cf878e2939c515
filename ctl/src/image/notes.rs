//! Notes: the part of each segment that only `tsctl` reads.
//!
//! They hold every name, source line, rule text and set element, so `tsctl`
//! keeps no state on disk, and the tables can always be rebuilt from them.
//!
//! They are encoded with postcard, which is positional. Any change to these
//! types is a new file format.

use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use tsfw_datapath::segment::Header;
use tsfw_datapath::wire::Record;

use super::damaged;
use crate::diagnostic::{Origin, Result};
use crate::model::{Element, Field, Range, Table, TableId, Verdict};

/// The notes of some kind of segment.
pub trait Notes: Serialize + DeserializeOwned {
    /// Decodes the notes alone.
    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        postcard::from_bytes(bytes).map_err(|_| damaged("its notes cannot be read"))
    }

    /// Decodes the notes of a whole segment.
    fn from_segment(segment: &[u8]) -> Result<Self> {
        let notes = Header::read(segment, 0).and_then(|header| header.notes.of(segment));
        Self::from_bytes(notes.unwrap_or_default())
    }

    fn to_bytes(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("notes are plain data")
    }
}

impl Notes for Catalog {}
impl Notes for SetNotes {}

/// What a ruleset holds. It is small at any size of ruleset.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    /// The engine's name.
    pub engine: String,
    pub tables: Vec<Table>,
    /// By [`ChainId`](crate::model::ChainId).
    pub chains: Vec<ChainInfo>,
    /// By [`SetId`](crate::model::SetId).
    pub sets: Vec<SetInfo>,
}

/// A chain in the [`Catalog`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChainInfo {
    pub table: TableId,
    pub name: String,
    pub base: Option<BaseInfo>,
    pub file: String,
    pub line: u32,
    pub rules: u32,
    /// How many rules its own segment has, deleted or not.
    pub base_rules: u32,
    /// The slot of its [patch](super::PatchNotes), if it is large enough to have one.
    pub patch: Option<u32>,
    pub stats: Stats,
}

/// Where a base chain is attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BaseInfo {
    /// The hook's number.
    pub hook: u8,
    pub priority: i32,
    pub drops: bool,
}

/// A named set in the [`Catalog`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SetInfo {
    pub table: TableId,
    pub name: String,
    pub key: Vec<Field>,
    pub declaration: String,
    pub file: String,
    pub line: u32,
    pub elements: u64,
    pub slot: u32,
    /// The most probes in one lookup.
    pub max_probes: u32,
}

/// What an engine built.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stats {
    pub partitions: u64,
    /// Tuple tables and range maps.
    pub tuples: u64,
    /// Entries that are there to lead the search on to another table.
    pub markers: u64,
    /// Entries that are there because rules overlap.
    pub resolvers: u64,
    /// The most tables that one search of the chain probes.
    pub max_probes: u64,
    /// The most candidates that one search of the chain tests.
    pub max_candidates: u64,
}

/// A line in one of the files that some notes list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Line {
    file: u32,
    line: u32,
}

/// The files that some notes refer to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Files {
    names: Vec<Arc<str>>,
    #[serde(skip)]
    numbers: FxHashMap<Arc<str>, u32>,
}

impl Files {
    /// The short form of `origin`.
    pub fn line(&mut self, origin: &Origin) -> Line {
        let file = match self.names.last() {
            Some(last) if Arc::ptr_eq(last, &origin.file) => self.names.len() as u32 - 1,
            _ => *self.numbers.entry(origin.file.clone()).or_insert_with(|| {
                self.names.push(origin.file.clone());
                self.names.len() as u32 - 1
            }),
        };
        Line { file, line: origin.line }
    }

    /// The long form of `line`.
    pub fn origin(&self, line: Line) -> Origin {
        let file = self.names.get(line.file as usize).cloned().unwrap_or_default();
        Origin { file, line: line.line }
    }
}

/// The notes of a set's own segment or of a shard.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SetNotes {
    /// If the set is sharded: where each shard starts in the key's first field, and its slot.
    pub shards: Vec<(u128, u32)>,
    pub files: Files,
    /// Every element that reaches into this segment's share of the keys.
    pub elements: Vec<ElementNote>,
}

/// An element of a set.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ElementNote {
    /// For each field, the lowest value and the distance to the highest.
    key: SmallVec<[(u128, u128); 1]>,
    /// Encoded as in the tables, but with a chain's id in place of its slot.
    verdict: u32,
    expires: Option<Duration>,
    comment: Option<Box<str>>,
    line: Line,
}

impl ElementNote {
    pub fn new(element: &Element, files: &mut Files) -> Self {
        let mut verdict = 0;
        element.verdict.emit(&mut |bytes| verdict = u32::read(bytes, 0).unwrap_or_default());
        Self {
            key: element.key.iter().map(|range| (range.low, range.high - range.low)).collect(),
            verdict,
            expires: element.expires,
            comment: element.comment.clone(),
            line: files.line(&element.origin),
        }
    }

    pub fn element(&self, files: &Files) -> Element {
        Element {
            key: self
                .key
                .iter()
                .map(|&(low, span)| Range::new(low, low.saturating_add(span)))
                .collect(),
            verdict: Verdict::read(&self.verdict.to_le_bytes(), 0).unwrap_or_default(),
            expires: self.expires,
            comment: self.comment.clone(),
            origin: files.origin(self.line),
        }
    }
}
