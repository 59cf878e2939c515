//! Plans range maps, for cells that differ in ranges or in nested prefixes.

use rustc_hash::FxHashMap;

use super::cost::{self, Prices};
use crate::engine::space::{Bounds, CellId, Space};

/// The dimension whose range map costs least, if that is under `best`.
pub fn plan(
    space: &Space,
    cells: &[CellId],
    region: &[Bounds],
    prices: &Prices,
    mut best: f32,
) -> Option<usize> {
    let floor = cells.len() as f32 * (*cost::RANGE_MAP + *cost::RANGE_STEP + cost::search(1));
    let mut choice = None;
    for dimension in 0..space.lanes.len() {
        if best <= floor {
            break;
        }
        let bounds = clipped(space, cells, dimension, region);
        if let Some(cost) = estimate(&bounds, region[dimension], prices).filter(|&cost| cost < best)
        {
            (best, choice) = (cost, Some(dimension));
        }
    }
    choice
}

fn clipped(space: &Space, cells: &[CellId], dimension: usize, region: &[Bounds]) -> Vec<Bounds> {
    cells.iter().map(|&cell| space.bounds(cell)[dimension].clip(region[dimension])).collect()
}

/// Where the pieces start that the edges of `bounds` cut `region` into.
fn starts(bounds: &[Bounds], region: Bounds) -> Vec<u32> {
    let mut starts = vec![region.low];
    starts.extend(bounds.iter().map(|bounds| bounds.low).filter(|&low| low > region.low));
    starts.extend(
        bounds.iter().filter(|bounds| bounds.high < region.high).map(|bounds| bounds.high + 1),
    );
    starts.sort_unstable();
    starts.dedup();
    starts
}

/// The numbers of the pieces that `bounds` covers.
fn pieces(starts: &[u32], bounds: Bounds) -> std::ops::Range<usize> {
    starts.partition_point(|&start| start < bounds.low)
        ..starts.partition_point(|&start| start <= bounds.high)
}

fn estimate(bounds: &[Bounds], region: Bounds, prices: &Prices) -> Option<f32> {
    if bounds.iter().all(|&other| other == bounds[0]) {
        return None;
    }
    let starts = starts(bounds, region);
    let spans: Vec<_> = bounds.iter().map(|&bounds| pieces(&starts, bounds)).collect();
    let mut changes = vec![0i32; starts.len() + 1];
    for span in &spans {
        changes[span.start] += 1;
        changes[span.end] -= 1;
    }
    // The gaps around a narrow cell hold the same cells and share one child.
    let (mut open, mut copies, mut sum) = (0, 0.0, 0.0);
    let mut sums = vec![0.0];
    for change in &changes[..starts.len()] {
        open += change;
        copies += if *change >= 0 { open as f32 } else { 0.0 };
        sum += f64::from(cost::search(open as u32));
        sums.push(sum);
    }
    let below: f64 = spans
        .iter()
        .map(|span| (sums[span.end] - sums[span.start]) / span.len().max(1) as f64)
        .sum();
    let cells = bounds.len() as f32;
    let probe = *cost::RANGE_MAP + *cost::RANGE_STEP * (starts.len() as f32).log2();
    let all: usize = spans.iter().map(ExactSizeIterator::len).sum();
    (all as f32 <= 2.0 * prices.max_copies)
        .then(|| cells * probe + below as f32 + *cost::COPY * (copies - cells).max(0.0))
}

/// One dimension, cut at the edges of some cells.
pub struct Cut {
    /// Where each piece starts, and the number of its group.
    pub pieces: Vec<(u32, usize)>,
    /// The distinct lists of cells that pieces have, and bounds on the pieces that have each.
    pub groups: Vec<(Vec<CellId>, Bounds)>,
}

pub fn cut(space: &Space, cells: &[CellId], dimension: usize, region: &[Bounds]) -> Cut {
    let bounds = clipped(space, cells, dimension, region);
    let starts = starts(&bounds, region[dimension]);
    let mut members = vec![Vec::new(); starts.len()];
    for (&cell, &bounds) in
        cells.iter().zip(&bounds).filter(|(_, bounds)| bounds.low <= bounds.high)
    {
        members[pieces(&starts, bounds)].iter_mut().for_each(|members| members.push(cell));
    }

    let mut cut = Cut { pieces: Vec::new(), groups: Vec::new() };
    let mut numbers = FxHashMap::default();
    let mut piece = region.to_vec();
    for (index, mut members) in members.into_iter().enumerate() {
        let high = starts.get(index + 1).map_or(region[dimension].high, |next| next - 1);
        piece[dimension] = Bounds { low: starts[index], high };
        space.prune(&mut members, &piece);
        let group = *numbers.entry(members).or_insert_with_key(|members: &Vec<CellId>| {
            cut.groups.push((members.clone(), piece[dimension]));
            cut.groups.len() - 1
        });
        cut.groups[group].1.high = high;
        cut.pieces.push((if index == 0 { 0 } else { starts[index] }, group));
    }
    cut
}
