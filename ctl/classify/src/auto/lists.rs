//! Writes candidate lists, each only once, and remembers which cell each candidate is for.

use rustc_hash::FxHashMap;
use tsfw_datapath::candidate::Candidate;
use tsfw_datapath::table::Link;
use tsfw_datapath::wire::{Record, Span};

use crate::space::{CellId, Space};
use crate::tables::Tables;

const NO_CELL: CellId = CellId::MAX;

pub struct Lists {
    /// Where this partition's nodes start, in units of one candidate's size.
    start: usize,
    /// For each such unit from there on, the cell whose candidate is in it, or [`NO_CELL`].
    owners: Vec<CellId>,
    written: FxHashMap<Vec<CellId>, Link>,
    singles: FxHashMap<CellId, Link>,
    /// The length of the longest list so far.
    pub longest: usize,
}

impl Lists {
    pub fn new(tables: &Tables) -> Self {
        Self {
            start: tables.nodes.len() / Candidate::SIZE,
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
            self.owners.resize(tables.align() / Candidate::SIZE - self.start, NO_CELL);
            self.owners.extend(cells);
            tables.list(cells.iter().map(|&cell| space.candidate(cell)))
        };
        match *cells {
            [] => Link::EMPTY,
            [cell] => *self.singles.entry(cell).or_insert_with(write),
            _ => *self.written.entry(cells.to_vec()).or_insert_with(write),
        }
    }

    /// The cells of the candidates in `list`.
    pub fn cells(&self, list: Span) -> &[CellId] {
        match [list.offset, list.len].map(|bytes| bytes as usize / Candidate::SIZE) {
            [_, 0] => &[],
            [first, len] => &self.owners[first - self.start..][..len],
        }
    }

    /// Each candidate's offset and cell.
    pub fn candidates(&self) -> impl Iterator<Item = (usize, CellId)> {
        let places = (self.start..).zip(&self.owners).filter(|(_, cell)| **cell != NO_CELL);
        places.map(|(place, &cell)| (place * Candidate::SIZE, cell))
    }
}
