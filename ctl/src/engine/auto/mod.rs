//! The default engine: tuple tables, chosen by a cost model.

mod cost;
mod ranges;
mod tuple;

use rustc_hash::FxHashMap;
use tsfw_datapath::chain::Partition;
use tsfw_datapath::table::{Link, Range};

use self::cost::{Prices, LEAF};
use self::tuple::Strays;
use super::space::{Bounds, CellId, Space};
use crate::compile::tables::Tables;
use crate::image::Stats;

/// The last partition takes all that is left, whatever it costs.
const MAX_PARTITIONS: usize = 12;

/// The most tables on one path.
const MAX_HEIGHT: usize = 12;

/// Writes tables for `space`.
pub fn index(space: &Space, tables: &mut Tables) -> (Vec<Partition>, Stats) {
    let mut builder = Builder::new(space, tables);
    builder.singles = vec![Link::EMPTY; space.cells().len()];
    builder.listed = vec![false; space.cells().len()];
    let mut partitions = Vec::new();
    let mut cells: Vec<CellId> = space.cells().collect();
    while !cells.is_empty() {
        let allowance = cost::allowance(cells.len());
        let root = builder.node(cells.clone(), &space.everything(), 0, allowance);
        builder.evicted.sort_unstable();
        builder.evicted.dedup();
        let evicted = std::mem::take(&mut builder.evicted);
        // A cell that left one table may have stayed in another, but it is found later either way.
        if let Some(&first) = cells.iter().find(|cell| evicted.binary_search(cell).is_err()) {
            partitions.push(Partition { first: space.candidate(first).hit, root });
            builder.stats.max_probes += u64::from(builder.tables.height(root));
            builder.stats.max_candidates += builder.longest as u64;
        }
        (builder.partition, builder.longest) = (builder.partition + 1, 0);
        cells = evicted;
    }
    (partitions, builder.stats)
}

/// Writes one link that tells `cells` apart, by whatever fields do that best.
pub fn refine(space: &Space, cells: Vec<CellId>, tables: &mut Tables) -> Link {
    let allowance = cost::allowance(cells.len()).min(8.0);
    let mut builder = Builder::new(space, tables);
    builder.partition = MAX_PARTITIONS;
    builder.node(cells, &space.everything(), 0, allowance)
}

struct Builder<'a> {
    space: &'a Space,
    tables: &'a mut Tables,
    stats: Stats,
    /// The lists that are written already; those of one cell by that cell.
    lists: FxHashMap<Vec<CellId>, Link>,
    singles: Vec<Link>,
    /// Whether each cell is on some list.
    listed: Vec<bool>,
    /// The cells that are left to the next partition.
    evicted: Vec<CellId>,
    /// The number of the current partition, and the length of its longest list.
    partition: usize,
    longest: usize,
    tuples: tuple::Planner<'a>,
}

impl<'a> Builder<'a> {
    fn new(space: &'a Space, tables: &'a mut Tables) -> Self {
        Self {
            space,
            tables,
            stats: Stats::default(),
            lists: FxHashMap::default(),
            singles: Vec::new(),
            listed: Vec::new(),
            evicted: Vec::new(),
            partition: 0,
            longest: 0,
            tuples: tuple::Planner::new(space),
        }
    }

    /// Writes what tells `cells` apart for the keys in `region`, `depth` tables
    /// below a root, with each cell copied at most `allowance` times on average.
    fn node(
        &mut self,
        mut cells: Vec<CellId>,
        region: &[Bounds],
        depth: usize,
        allowance: f32,
    ) -> Link {
        if cells.len() > 1 {
            self.space.prune(&mut cells, region);
        }
        if cells.len() <= *LEAF || depth == MAX_HEIGHT {
            return self.list(cells);
        }
        let may_evict = self.partition + 1 < MAX_PARTITIONS;
        let prices = Prices::new(cells.len(), self.partition, depth, may_evict, allowance);
        let mut best = prices.list;
        let tuple = self.tuples.plan(&cells, &prices).filter(|plan| plan.cost < best);
        best = tuple.as_ref().map_or(best, |plan| plan.cost);
        let ranges = ranges::plan(self.space, &cells, region, &prices, best);
        match (ranges, tuple) {
            (Some(dimension), _) => self.range_map(&cells, dimension, region, depth, allowance),
            (None, Some(plan)) => self.tuple_table(&cells, &plan, region, depth, allowance),
            (None, None) => self.list(cells),
        }
    }

    fn tuple_table(
        &mut self,
        cells: &[CellId],
        plan: &tuple::Plan,
        region: &[Bounds],
        depth: usize,
        allowance: f32,
    ) -> Link {
        let mut table = self.tuples.fill(cells, plan);
        if plan.strays == Strays::Evict {
            self.evicted.append(&mut table.strays);
        }
        let allowance = allowance * cells.len() as f32 / table.copies().max(cells.len()) as f32;
        let vacant = self.child(table.strays.clone(), cells.len(), region, depth, allowance);
        let mut slots = vec![vacant; table.slots()];
        let mut built: FxHashMap<Vec<CellId>, Link> = FxHashMap::default();
        for (slot, members) in table.members() {
            slots[slot] = if members.len() <= *LEAF {
                self.node(members, region, depth + 1, allowance)
            } else if let Some(&link) = built.get(&members) {
                link
            } else {
                let link = self.child(members.clone(), cells.len(), region, depth, allowance);
                built.insert(members, link);
                link
            };
        }
        self.count(slots.iter().copied());
        self.tables.tuple(table.header, &slots)
    }

    /// A node for some of a tuple table's `siblings`. One with all of them would never end.
    fn child(
        &mut self,
        cells: Vec<CellId>,
        siblings: usize,
        region: &[Bounds],
        depth: usize,
        allowance: f32,
    ) -> Link {
        if cells.len() == siblings && depth > MAX_HEIGHT / 2 {
            return self.list(cells);
        }
        self.node(cells, region, depth + 1, allowance)
    }

    fn range_map(
        &mut self,
        cells: &[CellId],
        dimension: usize,
        region: &[Bounds],
        depth: usize,
        allowance: f32,
    ) -> Link {
        let cut = ranges::cut(self.space, cells, dimension, region);
        let copies: usize = cut.groups.iter().map(|(members, _)| members.len()).sum();
        let allowance = allowance * cells.len() as f32 / copies.max(cells.len()) as f32;
        let mut region = region.to_vec();
        let links: Vec<Link> = cut
            .groups
            .into_iter()
            .map(|(members, hull)| {
                region[dimension] = hull;
                self.node(members, &region, depth + 1, allowance)
            })
            .collect();
        self.count(links.iter().copied());
        let ranges =
            cut.pieces.into_iter().map(|(start, group)| Range { start, link: links[group] });
        self.tables.range_map(self.space.lanes[dimension], ranges.collect())
    }

    fn list(&mut self, cells: Vec<CellId>) -> Link {
        self.longest = self.longest.max(cells.len());
        let known = match cells[..] {
            [] => return Link::EMPTY,
            [cell] if !self.singles.is_empty() => &mut self.singles[cell as usize],
            _ => self.lists.entry(cells.clone()).or_default(),
        };
        if *known == Link::EMPTY {
            *known = self.tables.list(cells.iter().map(|&cell| self.space.candidate(cell)));
            for &cell in cells.iter().take(self.listed.len()) {
                self.stats.resolvers +=
                    u64::from(std::mem::replace(&mut self.listed[cell as usize], true));
            }
        }
        *known
    }

    /// Counts a table with these entries.
    fn count(&mut self, entries: impl Iterator<Item = Link>) {
        self.stats.tuples += 1;
        self.stats.markers += entries.filter(|&link| self.tables.height(link) > 0).count() as u64;
    }
}
