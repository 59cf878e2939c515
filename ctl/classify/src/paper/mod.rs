//! The engines of the five papers, and the partitioning that keeps them in budget.
//!
//! Each construction can take a number of entries that is quadratic or worse, and
//! on firewall rules it does: every (source, *) overlaps every (*, destination).
//! An engine therefore gives up once it is over budget. Its rules are then split
//! into those that are short in some field and those that are long in it, and each
//! part gets a search of its own.

mod cuckoo;
pub mod diagonal;
pub mod entries;
pub mod filter;
pub mod kdtree;
pub mod mirror;
pub mod pruning;
pub mod sets;
pub mod splay;
pub mod writer;

use std::collections::VecDeque;

use tsfw_datapath::chain::{Partition, MAX_PARTITIONS};

use self::filter::Filter;
use self::writer::{HeaderRule, Search, Writer};
use super::space::{CellId, Space};
use crate::stats::Stats;
use crate::tables::Tables;

/// A partition may have this many entries for each header rule, and this many more.
const BUDGET: (usize, usize) = (12, 32_768);

/// Writes one partition within a budget of entries, or writes nothing.
type Attempt<const D: usize> = fn(&[HeaderRule<D>], usize, &mut Writer<'_>) -> Option<Search>;

/// The one filter that holds a cell.
pub fn hull<const D: usize>(space: &Space, cell: CellId) -> Vec<Filter<D>> {
    vec![Filter::around(space, cell)]
}

/// Writes tables for `space`, whose cells are found under their `filters`.
pub fn index<const D: usize>(
    space: &Space,
    filters: fn(&Space, CellId) -> Vec<Filter<D>>,
    attempt: Attempt<D>,
    tables: &mut Tables,
) -> (Vec<Partition>, Stats) {
    index_some(space, &Vec::from_iter(space.cells()), filters, attempt, tables)
}

/// The same for some of its `cells`.
pub fn index_some<const D: usize>(
    space: &Space,
    cells: &[CellId],
    filters: fn(&Space, CellId) -> Vec<Filter<D>>,
    attempt: Attempt<D>,
    tables: &mut Tables,
) -> (Vec<Partition>, Stats) {
    let mut writer = Writer::new(space, tables);
    let mut partitions = Vec::new();
    let rules = header_rules(cells.iter().copied(), |cell| filters(space, cell));
    let mut parts = VecDeque::from_iter((!rules.is_empty()).then_some(rules));
    while let Some(rules) = parts.pop_front() {
        let search = attempt(&rules, BUDGET.0 * rules.len() + BUDGET.1, &mut writer);
        let room = partitions.len() + parts.len() + 2 <= MAX_PARTITIONS as usize / 2;
        if let Some((field, len)) = (search.is_none() && room).then(|| split(&rules)).flatten() {
            let halves = rules.into_iter().partition(|rule| rule.filter[field].len < len);
            parts.extend(<[Vec<_>; 2]>::from(halves));
        } else {
            partitions.push(writer.partition(&rules, search));
        }
    }
    partitions.sort_by_key(|partition| partition.first);
    (partitions, writer.stats)
}

fn header_rules<const D: usize>(
    cells: impl Iterator<Item = CellId>,
    filters: impl Fn(CellId) -> Vec<Filter<D>>,
) -> Vec<HeaderRule<D>> {
    let mut pairs: Vec<(Filter<D>, CellId)> = cells
        .flat_map(|cell| filters(cell).into_iter().map(move |filter| (filter, cell)))
        .collect();
    pairs.sort_unstable();
    let rule = |alike: &[(Filter<D>, CellId)]| HeaderRule {
        filter: alike[0].0,
        cells: alike.iter().map(|pair| pair.1).collect(),
    };
    pairs.chunk_by(|a, b| a.0 == b.0).map(rule).collect()
}

/// The field and the length that best separate short prefixes from long ones: those
/// with the greatest variance between the two sides.
fn split<const D: usize>(rules: &[HeaderRule<D>]) -> Option<(usize, u8)> {
    let mut best = (0.0, None);
    for field in 0..D {
        let mut counts = [0.0f64; 129];
        rules.iter().for_each(|rule| counts[usize::from(rule.filter[field].len)] += 1.0);
        let all_bits: f64 = (0u8..).zip(counts).map(|(len, count)| f64::from(len) * count).sum();
        let (mut short, mut bits) = (0.0, 0.0);
        for (len, count) in (0u8..).zip(counts).filter(|&(_, count)| count > 0.0) {
            let long = rules.len() as f64 - short;
            let variance = short * long * ((all_bits - bits) / long - bits / short).powi(2);
            if short > 0.0 && variance > best.0 {
                best = (variance, Some((field, len)));
            }
            (short, bits) = (short + count, bits + f64::from(len) * count);
        }
    }
    best.1
}

impl Writer<'_> {
    /// Makes a partition of `rules`, and adds its cost to the statistics. If the paper's
    /// `search` could not be built, the default engine's tables are the last resort.
    fn partition<const D: usize>(
        &mut self,
        rules: &[HeaderRule<D>],
        search: Option<Search>,
    ) -> Partition {
        let mut cells: Vec<CellId> = rules.iter().flat_map(|rule| &rule.cells).copied().collect();
        cells.sort_unstable();
        cells.dedup();
        let first = self.space.candidate(cells[0]).hit;
        let Search { link, cost } = search.unwrap_or_else(|| {
            let header = self.header(&Filter::<D>::ANY, cells);
            Search { link: Partition::from(&header).root, cost: header.cost }
        });
        self.stats.max_probes += cost.probes;
        self.stats.max_candidates += cost.candidates;
        Partition { first, root: link }
    }
}
