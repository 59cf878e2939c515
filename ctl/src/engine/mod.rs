//! Engines: ways to index the cells of a chain.
//!
//! An engine is given a [`Space`] of cells and writes tables that lead every key
//! to a candidate of the first rule that it matches, from any rule on.

mod auto;
pub mod paper;
pub mod space;

use std::fmt;

use clap::ValueEnum;
use tsfw_datapath::chain::Partition;

use self::paper::{diagonal, hull, kdtree, mirror, pruning, splay};
use self::space::Space;
use crate::compile::tables::Tables;
use crate::diagnostic::Result;
use crate::image::Stats;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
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
    /// The engine that a catalog names.
    pub fn named(name: &str) -> Result<Self> {
        Self::from_str(name, false).map_err(|_| {
            crate::diagnostic::Diagnostic::new(format!("this tsctl has no engine `{name}`"))
        })
    }

    /// Writes tables for `space`. A class has room for half of
    /// [`MAX_PARTITIONS`](tsfw_datapath::chain::MAX_PARTITIONS), since runts search two.
    pub fn index(self, space: &Space, tables: &mut Tables) -> Result<(Vec<Partition>, Stats)> {
        Ok(match self {
            Self::Auto => auto::index(space, tables),
            Self::Diagonal => paper::index(space, hull, diagonal::index, tables),
            Self::Mirror => paper::index(space, hull, mirror::index, tables),
            Self::Kdtree => paper::index(space, kdtree::filters, kdtree::index, tables),
            Self::Pruning => paper::index(space, hull, pruning::index, tables),
            Self::Splay => paper::index(space, hull, splay::index, tables),
        })
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}
