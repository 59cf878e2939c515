//! Gives the cells that the first partition left over to the diagonal search, if that is cheaper.
//!
//! Rules that differ only in their last bits, at many prefix lengths, share no short
//! tuple, so tuple tables need one partition after another for them. The cost of the
//! diagonal search does not depend on how many tuples there are.

use tsfw_datapath::chain::Partition;

use super::cost::{self, MAX_PARTITIONS};
use crate::space::{CellId, Space};
use crate::stats::Stats;
use crate::tables::Tables;

/// The only way to learn the diagonal search's cost is to build it, which takes too long for
/// more cells than this.
const MAX_CELLS: usize = 4096;

/// Writes a diagonal search of some cells. The caller supplies it, since the papers' engines
/// themselves use this one.
pub type Diagonal = fn(&Space, &[CellId], &mut Tables) -> (Vec<Partition>, Stats);

/// How things stood when the first partition was done.
pub struct Checkpoint {
    /// The cells that it left over.
    cells: Vec<CellId>,
    /// The length of the tables so far.
    nodes: usize,
    stats: Stats,
}

impl Checkpoint {
    pub fn new(cells: &[CellId], tables: &Tables, stats: Stats) -> Self {
        Self { cells: cells.to_vec(), nodes: tables.nodes.len(), stats }
    }

    /// Replaces all that was written since, if the diagonal search has the better worst case.
    pub fn try_diagonal(
        self,
        diagonal: Diagonal,
        space: &Space,
        tables: &mut Tables,
        stats: &mut Stats,
    ) -> Option<Vec<Partition>> {
        let probes = stats.max_probes - self.stats.max_probes;
        if self.cells.len() > MAX_CELLS || !cost::diagonal_may_win(probes) {
            return None;
        }
        let (partitions, theirs) = diagonal(space, &self.cells, &mut Tables::default());
        let ours =
            cost::worst(probes, cost::TUPLE, stats.max_candidates - self.stats.max_candidates);
        if partitions.len() >= MAX_PARTITIONS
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
        Some(diagonal(space, &self.cells, tables).0)
    }
}
