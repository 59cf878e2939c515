//! Engines: ways to index the cells of a chain.
//!
//! An engine is given a [`Space`] of cells and writes tables that lead every key
//! to a candidate of the first rule that it matches, from any rule on.

use std::fmt;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_datapath::chain::Partition;

use crate::auto;
use crate::paper::{self, diagonal, hull, kdtree, mirror, pruning, splay};
use crate::space::{CellId, Space};
use crate::stats::Stats;
use crate::tables::Tables;

/// A way to index cells.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum Engine {
    /// Tuple tables chosen by a cost model
    #[default]
    Auto,
    /// Binary search on the diagonal, then on its row and column (Lee and Shieh)
    Diagonal,
    /// The same with resolving rules and early exits (Alutoin and Raatikainen)
    Mirror,
    /// A Kd-tree of the tuples of five fields (Shieh, Lee and Lin)
    Kdtree,
    /// Longest prefixes, then one probe (Wang and others)
    Pruning,
    /// A self-adjusting search of each field (Ben Neji and Bouhoula)
    Splay,
}

impl Engine {
    pub const ALL: [Self; 6] =
        [Self::Auto, Self::Diagonal, Self::Mirror, Self::Kdtree, Self::Pruning, Self::Splay];

    /// Its name on the command line and in images.
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Diagonal => "diagonal",
            Self::Mirror => "mirror",
            Self::Kdtree => "kdtree",
            Self::Pruning => "pruning",
            Self::Splay => "splay",
        }
    }

    /// The engine that has this [name](Self::name).
    pub fn named(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|engine| engine.name() == name);
        found.ok_or_else(|| Diagnostic::new(format!("this tsctl has no engine `{name}`")))
    }

    /// Writes tables for `space`, in at most half of
    /// [`MAX_PARTITIONS`](tsfw_datapath::chain::MAX_PARTITIONS) partitions. The other half is
    /// needed because a packet whose header is cut short is searched in two spaces.
    pub fn index(self, space: &Space, tables: &mut Tables) -> (Vec<Partition>, Stats) {
        match self {
            Self::Auto => auto::index(space, diagonal_of_some, tables),
            Self::Diagonal => paper::index(space, hull, diagonal::index, tables),
            Self::Mirror => paper::index(space, hull, mirror::index, tables),
            Self::Kdtree => paper::index(space, kdtree::filters, kdtree::index, tables),
            Self::Pruning => paper::index(space, hull, pruning::index, tables),
            Self::Splay => paper::index(space, hull, splay::index, tables),
        }
    }
}

/// The diagonal search, for the cells that `auto` finds too costly.
fn diagonal_of_some(
    space: &Space,
    cells: &[CellId],
    tables: &mut Tables,
) -> (Vec<Partition>, Stats) {
    paper::index_some(space, cells, hull, diagonal::index, tables)
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
