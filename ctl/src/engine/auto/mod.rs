//! The default engine: tuple tables, chosen by a cost model.
//!
//! A *tuple* is a prefix length for each field. Rules of one tuple fit in one
//! hash table, and plain tuple space search probes a table for every tuple in
//! use: dozens or hundreds. This engine gets that down to two or three.
//!
//! - A table on one tuple also takes every rule that is longer, since the
//!   candidates are tested anyway, and rules that are a few bits shorter, under
//!   each value of those bits. The rest go to the next *partition*, which picks
//!   a tuple of its own.
//! - Where several rules fall in one slot, the slot is a *marker*: it leads on
//!   to a table on a longer tuple, picked for those rules alone, or to a range
//!   map if they differ in ranges.
//! - A rule that crosses several entries of a table is copied into each. Those
//!   copies are its *resolvers*, and spare the search from ever turning back.
//! - *Pre-computation* puts each list in rule order, drops the rules that cannot
//!   win there, and notes on each candidate which partitions cannot beat it.
//!
//! Say a thousand rules name one server each and differ in their sources, and a
//! last one opens port 22 to all. One table on the destination's 32 bits holds the
//! thousand; a server with many rules has a marker that leads to a table on the
//! source. The last rule has no destination, so it gets a partition of its own,
//! which a packet that matched in the first never enters.
//!
//! The price is memory for the copies, which [`cost::allowance`] bounds. Rules
//! that differ only in what no table indexes stay on one list.

mod cost;
mod exits;
mod groups;
mod handover;
mod lists;
mod ranges;
mod tuple;

use tsfw_datapath::candidate::Hit;
use tsfw_datapath::chain::Partition;
use tsfw_datapath::table::{Link, Range};

use self::cost::Prices;
use self::groups::Groups;
use self::handover::Handover;
use self::lists::Lists;
use self::tuple::Slot;
use super::space::{Bounds, CellId, Space};
use crate::compile::tables::Tables;
use crate::image::Stats;

/// The last partition takes all that is left, whatever it costs.
const MAX_PARTITIONS: usize = 12;

/// A list this short is never split: it is about a cache line.
const LEAF: usize = 4;

/// Nor is this one if it is a whole partition: it stays in the cache, and its branches are predicted.
const SHORT_PARTITION: usize = 8;

/// So few cells all stay in one partition, unless that makes a list longer than this.
/// A walk then finds every match on one list, with no second search.
const SMALL_SPACE: usize = 256;
const SMALL_LIST: u64 = 24;

/// The most tables on one path.
const MAX_HEIGHT: usize = 12;

/// Writes tables for `space`.
pub fn index(space: &Space, tables: &mut Tables) -> (Vec<Partition>, Stats) {
    if space.cells().len() <= SMALL_SPACE {
        let start = tables.nodes.len();
        let (undivided, stats) = partitions(space, tables, MAX_PARTITIONS - 1);
        if stats.max_candidates <= SMALL_LIST {
            return (undivided, stats);
        }
        tables.nodes.truncate(start);
    }
    partitions(space, tables, 0)
}

/// Writes as many partitions as `space` needs, numbered from `first`.
fn partitions(space: &Space, tables: &mut Tables, first: usize) -> (Vec<Partition>, Stats) {
    let (mut built, mut stats) = (Vec::new(), Stats::default());
    let mut cells: Vec<CellId> = space.cells().collect();
    let mut handover = None;
    for number in first..MAX_PARTITIONS {
        let mut builder = Builder::new(space, tables, &mut stats, number);
        let root = builder.root(cells, f32::MAX);
        let Builder { lists, mut evicted, .. } = builder;
        if let Some(first) = lists.candidates().map(|(_, cell)| cell).min() {
            stats.max_probes += u64::from(tables.height(root));
            stats.max_candidates += lists.longest as u64;
            built.push((Partition { first: space.candidate(first).hit, root }, lists));
        }
        evicted.sort_unstable();
        evicted.dedup();
        cells = evicted;
        handover.get_or_insert_with(|| (built.len(), Handover::new(&cells, tables, stats)));
    }
    if let Some((kept, handover)) = handover
        && let Some(rest) = handover.attempt(space, tables, &mut stats)
    {
        built.truncate(kept);
        built.extend(rest.into_iter().map(|partition| (partition, Lists::new(tables))));
    }

    let mut listed = vec![false; space.cells().len()];
    for (number, (_, lists)) in built.iter().enumerate() {
        for (offset, cell) in lists.candidates() {
            stats.resolvers += u64::from(std::mem::replace(&mut listed[cell as usize], true));
            // Guards are followed by the partitions of another space.
            if space.candidate(cell).hit.has(Hit::PROPER) {
                let spared = exits::spared(space, cell, &tables.nodes, &built[number + 1..]);
                tables.flag(offset, Hit::sparing(spared));
            }
        }
    }
    (built.into_iter().map(|(partition, _)| partition).collect(), stats)
}

/// Writes one link that tells `cells` apart, by whatever fields do that best.
/// Also returns the length of the longest list behind it.
pub fn refine(space: &Space, cells: Vec<CellId>, tables: &mut Tables) -> (Link, usize) {
    let stats = &mut Stats::default();
    let mut builder = Builder::new(space, tables, stats, MAX_PARTITIONS);
    (builder.root(cells, 8.0), builder.lists.longest)
}

/// Builds one partition.
struct Builder<'a> {
    space: &'a Space,
    tables: &'a mut Tables,
    stats: &'a mut Stats,
    /// The partition's number.
    number: usize,
    lists: Lists,
    tuples: tuple::Planner<'a>,
    /// The cells that are left to the next partition.
    evicted: Vec<CellId>,
}

/// The keys that reach a node, and what the node may cost.
#[derive(Clone, Copy)]
struct Site<'a> {
    region: &'a [Bounds],
    /// How many tables lie above.
    depth: usize,
    /// How often each cell may yet be copied, on average.
    allowance: f32,
}

impl<'a> Builder<'a> {
    fn new(space: &'a Space, tables: &'a mut Tables, stats: &'a mut Stats, number: usize) -> Self {
        let (lists, tuples) = (Lists::new(tables), tuple::Planner::new(space));
        Self { space, tables, stats, number, lists, tuples, evicted: Vec::new() }
    }

    fn root(&mut self, mut cells: Vec<CellId>, max_allowance: f32) -> Link {
        let region = &self.space.everything();
        self.space.prune(&mut cells, region);
        let allowance = cost::allowance(cells.len()).min(max_allowance);
        self.node(&cells, Site { region, depth: 0, allowance })
    }

    /// Writes the cheapest thing that tells `cells` apart: a tuple table, a range map or a list.
    fn node(&mut self, cells: &[CellId], site: Site<'_>) -> Link {
        let leaf = if site.depth == 0 { SHORT_PARTITION } else { LEAF };
        if cells.len() > leaf && site.depth < MAX_HEIGHT {
            let prices = Prices::new(cells.len(), self.number, site.depth, site.allowance);
            let tuple = self
                .tuples
                .plan(cells, site.region, &prices)
                .filter(|plan| plan.cost < prices.list);
            let best = tuple.as_ref().map_or(prices.list, |plan| plan.cost);
            if let Some(dimension) = ranges::plan(self.space, cells, site.region, &prices, best) {
                return self.range_map(cells, dimension, site);
            } else if let Some(plan) = tuple {
                return self.tuple_table(cells, &plan, site);
            }
        }
        self.lists.link(self.space, self.tables, cells)
    }

    fn range_map(&mut self, cells: &[CellId], dimension: usize, site: Site<'_>) -> Link {
        let mut groups = Groups::default();
        let pieces = ranges::cut(self.space, cells, dimension, site.region, &mut groups);
        let children = self.children(groups, cells.len(), site);
        let ranges =
            pieces.into_iter().map(|(start, group)| Range { start, link: children[group] });
        self.tables.range_map(self.space.lanes[dimension], ranges.collect())
    }

    fn tuple_table(&mut self, cells: &[CellId], plan: &tuple::Plan, site: Site<'_>) -> Link {
        let mut groups = Groups::default();
        let table = self.tuples.fill(cells, site.region, plan);
        self.evicted.extend(&table.strays);
        let filled = table.slots(self.space, site.region, &mut groups);
        let children = self.children(groups, cells.len() - table.strays.len(), site);
        let mut slots = vec![Link::EMPTY; 1 << (64 - table.header.shift)];
        for (index, slot) in filled {
            slots[index] = match slot {
                Slot::Cell(cell) => self.lists.link(self.space, self.tables, &[cell]),
                Slot::Group(group) => children[group],
            };
        }
        self.tables.tuple(table.header, &slots)
    }

    /// Writes the children of a table that shares out so many `cells` among `groups`.
    fn children(&mut self, groups: Groups, cells: usize, site: Site<'_>) -> Vec<Link> {
        let allowance = site.allowance * cells as f32 / groups.copies().max(cells) as f32;
        self.stats.tuples += 1;
        let children = groups.into_children().map(|(cells, region)| {
            let link =
                self.node(&cells, Site { region: &region, depth: site.depth + 1, allowance });
            self.stats.markers += u64::from(self.tables.height(link) > 0);
            link
        });
        children.collect()
    }
}
