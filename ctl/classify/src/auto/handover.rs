//! Hands cells over to the diagonal search, where that is the cheaper one.
//!
//! Rules that differ only in their last bits, at many lengths, share no short
//! tuple, and take one partition after another. The diagonal search does not care
//! how many tuples there are.

use tsfw_datapath::chain::Partition;

use super::cost;
use crate::paper::{self, diagonal};
use crate::space::{CellId, Space};
use crate::stats::Stats;
use crate::tables::Tables;

/// To learn the diagonal search's cost is to build it, which for more cells takes too long.
const MAX_CELLS: usize = 4096;

/// How things stood when the first partition was done.
pub struct Handover {
    cells: Vec<CellId>,
    nodes: usize,
    stats: Stats,
}

impl Handover {
    pub fn new(cells: &[CellId], tables: &Tables, stats: Stats) -> Self {
        Self { cells: cells.to_vec(), nodes: tables.nodes.len(), stats }
    }

    /// Replaces all that was written since, if the diagonal search has the better worst case.
    pub fn attempt(
        self,
        space: &Space,
        tables: &mut Tables,
        stats: &mut Stats,
    ) -> Option<Vec<Partition>> {
        let probes = stats.max_probes - self.stats.max_probes;
        if self.cells.len() > MAX_CELLS || !cost::diagonal_may_win(probes) {
            return None;
        }
        let index = |tables: &mut Tables| {
            paper::index_some(space, &self.cells, paper::hull, diagonal::index, tables)
        };
        let (partitions, theirs) = index(&mut Tables::default());
        let ours =
            cost::worst(probes, cost::TUPLE, stats.max_candidates - self.stats.max_candidates);
        if partitions.len() >= super::MAX_PARTITIONS
            || cost::worst(theirs.max_probes, cost::KEYED, theirs.max_candidates) >= ours
        {
            return None;
        }
        tables.nodes.truncate(self.nodes);
        *stats = Stats {
            tuples: self.stats.tuples + theirs.tuples,
            markers: self.stats.markers + theirs.markers,
            resolvers: self.stats.resolvers + theirs.resolvers,
            max_probes: self.stats.max_probes + theirs.max_probes,
            max_candidates: self.stats.max_candidates + theirs.max_candidates,
        };
        Some(index(tables).0)
    }
}
