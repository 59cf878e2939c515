//! Writes candidate lists, each only once, and remembers whose candidate is where.

use rustc_hash::FxHashMap;
use tsfw_datapath::table::{Candidate, Link};
use tsfw_datapath::wire::Record;

use crate::compile::tables::Tables;
use crate::engine::space::{CellId, Space};

pub struct Lists {
    /// The index of our first candidate in the segment.
    first: u32,
    /// The cell of each of our candidates.
    owners: Vec<CellId>,
    written: FxHashMap<Vec<CellId>, Link>,
    singles: FxHashMap<CellId, Link>,
    /// The length of the longest list so far.
    pub longest: usize,
}

impl Lists {
    pub fn new(tables: &Tables) -> Self {
        Self {
            first: (tables.candidates.len() / Candidate::SIZE) as u32,
            owners: Vec::new(),
            written: FxHashMap::default(),
            singles: FxHashMap::default(),
            longest: 0,
        }
    }

    /// The list of `cells`.
    pub fn link(&mut self, space: &Space, tables: &mut Tables, cells: &[CellId]) -> Link {
        self.longest = self.longest.max(cells.len());
        let write = || {
            self.owners.extend(cells);
            tables.list(cells.iter().map(|&cell| space.candidate(cell)))
        };
        match *cells {
            [] => Link::EMPTY,
            [cell] => *self.singles.entry(cell).or_insert_with(write),
            _ => *self.written.entry(cells.to_vec()).or_insert_with(write),
        }
    }

    /// The cells of `len` candidates from index `first` on.
    pub fn cells(&self, first: u32, len: u32) -> &[CellId] {
        match len {
            0 => &[],
            _ => &self.owners[(first - self.first) as usize..][..len as usize],
        }
    }

    /// Each candidate's index and cell.
    pub fn candidates(&self) -> impl Iterator<Item = (u32, CellId)> {
        (self.first..).zip(self.owners.iter().copied())
    }
}
