//! Plans one partition: at each node, the cheapest thing that tells its cells apart.

use tsfw_common::parallel;
use tsfw_datapath::key::Lane;
use tsfw_datapath::table::Tuple;

use super::cost::{self, Prices};
use super::groups::Groups;
use super::ranges;
use super::tuple::{Planner, Slot};
use crate::space::{Bounds, CellId, Space};

/// A list this short is never split: it is about a cache line.
const LEAF: usize = 4;

/// A whole partition of up to this many cells also stays a list. Every packet reads it, so
/// it stays in the cache, and its branches are predicted.
const SHORT_PARTITION: usize = 8;

/// The most tables on one path.
const MAX_HEIGHT: usize = 12;

/// A node, and all that lies under it.
pub enum Tree {
    List(Vec<CellId>),
    RangeMap {
        lane: Lane,
        /// Where each range starts, and the number of its child.
        pieces: Vec<(u32, usize)>,
        children: Vec<Tree>,
    },
    Tuple {
        header: Tuple,
        /// The slots that are in use.
        filled: Vec<(usize, Slot)>,
        children: Vec<Tree>,
        /// The cells that are left to the next partition.
        evicted: Vec<CellId>,
    },
}

/// The keys that reach a node, and what the node may cost.
#[derive(Clone, Copy)]
struct Context<'a> {
    space: &'a Space,
    region: &'a [Bounds],
    /// The partition's number.
    partition: usize,
    /// How many tables lie above.
    depth: usize,
    /// How often each cell may yet be copied, on average.
    allowance: f32,
}

impl Tree {
    pub fn root(
        space: &Space,
        mut cells: Vec<CellId>,
        partition: usize,
        max_allowance: f32,
    ) -> Self {
        let region = &space.everything();
        space.prune(&mut cells, region);
        let allowance = cost::allowance(cells.len()).min(max_allowance);
        Self::new(cells, Context { space, region, partition, depth: 0, allowance })
    }

    fn new(cells: Vec<CellId>, context: Context<'_>) -> Self {
        let Context { space, region, partition, depth, allowance } = context;
        if cells.len() <= if depth == 0 { SHORT_PARTITION } else { LEAF } || depth >= MAX_HEIGHT {
            return Self::List(cells);
        }
        let prices = Prices::new(cells.len(), partition, depth, allowance);
        let (mut planner, mut groups) = (Planner::new(space), Groups::default());
        let tuple = planner.plan(&cells, region, &prices).filter(|plan| plan.cost < prices.list);
        let best = tuple.as_ref().map_or(prices.list, |plan| plan.cost);
        if let Some(dimension) = ranges::plan(space, &cells, region, &prices, best) {
            let pieces = ranges::cut(space, &cells, dimension, region, &mut groups);
            let children = Self::children(groups, cells.len(), context);
            Self::RangeMap { lane: space.lanes[dimension], pieces, children }
        } else if let Some(plan) = tuple {
            let table = planner.fill(&cells, region, &plan);
            let filled = table.slots(space, region, &mut groups);
            let (header, evicted) = table.into_rest();
            let children = Self::children(groups, cells.len() - evicted.len(), context);
            Self::Tuple { header, filled, children, evicted }
        } else {
            Self::List(cells)
        }
    }

    /// The children of a table that shares out so many `cells` among `groups`.
    fn children(groups: Groups, cells: usize, context: Context<'_>) -> Vec<Self> {
        let allowance = context.allowance * cells as f32 / groups.copies().max(cells) as f32;
        parallel::map(cells, groups.into_children().collect(), |(cells, region)| {
            Self::new(
                cells,
                Context { region: &region, depth: context.depth + 1, allowance, ..context },
            )
        })
    }
}
