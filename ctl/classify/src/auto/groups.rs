//! The children of one table.

use rustc_hash::FxHashMap;

use crate::space::{Bounds, CellId, Space};

/// The distinct lists of cells among a table's entries. Equal entries share a child.
#[derive(Default)]
pub struct Groups {
    numbers: FxHashMap<Vec<CellId>, usize>,
    /// For each group, a box around the keys of all its entries.
    regions: Vec<Vec<Bounds>>,
}

impl Groups {
    /// The number of the group for an entry with `cells`, which the keys in `region` reach.
    pub fn add(&mut self, space: &Space, mut cells: Vec<CellId>, region: &[Bounds]) -> usize {
        space.prune(&mut cells, region);
        let number = *self.numbers.entry(cells).or_insert_with(|| {
            self.regions.push(region.to_vec());
            self.regions.len() - 1
        });
        for (hull, bounds) in self.regions[number].iter_mut().zip(region) {
            *hull = hull.hull(*bounds);
        }
        number
    }

    /// How many cells all groups hold together.
    pub fn copies(&self) -> usize {
        self.numbers.keys().map(Vec::len).sum()
    }

    /// Each group's cells and region, by number.
    pub fn into_children(self) -> impl Iterator<Item = (Vec<CellId>, Vec<Bounds>)> {
        let mut cells = vec![Vec::new(); self.regions.len()];
        for (members, number) in self.numbers {
            cells[number] = members;
        }
        cells.into_iter().zip(self.regions)
    }
}
