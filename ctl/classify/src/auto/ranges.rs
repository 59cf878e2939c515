//! Plans range maps, for cells that differ in ranges or in nested prefixes.

use super::cost::{self, Prices};
use super::groups::Groups;
use crate::space::{Bounds, CellId, Space};

/// A map for more cells is first tried on a sample of this many.
const SAMPLE: usize = 1 << 12;

/// The dimension whose range map costs least, if that is under `best`.
pub fn plan(
    space: &Space,
    cells: &[CellId],
    region: &[Bounds],
    prices: &Prices,
    mut best: f32,
) -> Option<usize> {
    let floor = cells.len() as f32 * (cost::range_map(2) + cost::search(1));
    let stride = cells.len().div_ceil(SAMPLE);
    let sample: Vec<CellId> = cells.iter().copied().step_by(stride).collect();
    let mut choice = None;
    for dimension in 0..space.lanes.len() {
        if best <= floor {
            break;
        }
        let cost = |cells: &[CellId], stride: usize| {
            let bounds = clipped(space, cells, dimension, region);
            estimate(&bounds, stride as f32, region[dimension], prices).filter(|&cost| cost < best)
        };
        // A sample can miss a few wide cells, so it may refuse a map but not approve one.
        let rough = cost(&sample, stride);
        if let Some(cost) = rough.and_then(|it| if stride == 1 { Some(it) } else { cost(cells, 1) })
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

/// The cost of a map of `bounds`, each of which is a sample of `stride` cells.
/// `None` if the map would split nothing, or make too many copies.
fn estimate(bounds: &[Bounds], stride: f32, region: Bounds, prices: &Prices) -> Option<f32> {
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
        sum += f64::from(cost::search(((open - 1) as f32 * stride) as u32 + 1));
        sums.push(sum);
    }
    let below: f64 = spans
        .iter()
        .map(|span| (sums[span.end] - sums[span.start]) / span.len().max(1) as f64)
        .sum();
    let cells = bounds.len() as f32;
    let probe = cost::range_map(starts.len());
    let all: usize = spans.iter().map(ExactSizeIterator::len).sum();
    // The full set has `stride` times as many cells to copy, each into `stride` times as many pieces.
    let extra = |copies: f32| (copies - cells).max(0.0) * stride * stride;
    (cells * stride + extra(all as f32) <= prices.max_copies)
        .then(|| (cells * probe + below as f32) * stride + cost::COPY * extra(copies))
}

/// Cuts `dimension` at the edges of `cells`. Returns where each piece starts,
/// and its number among `groups`.
pub fn cut(
    space: &Space,
    cells: &[CellId],
    dimension: usize,
    region: &[Bounds],
    groups: &mut Groups,
) -> Vec<(u32, usize)> {
    let bounds = clipped(space, cells, dimension, region);
    let starts = starts(&bounds, region[dimension]);
    let mut members = vec![Vec::new(); starts.len()];
    for (&cell, &bounds) in cells.iter().zip(&bounds) {
        members[pieces(&starts, bounds)].iter_mut().for_each(|members| members.push(cell));
    }
    let mut piece = region.to_vec();
    let pieces = members.into_iter().enumerate().map(|(index, members)| {
        let high = starts.get(index + 1).map_or(region[dimension].high, |next| next - 1);
        piece[dimension] = Bounds { low: starts[index], high };
        (if index == 0 { 0 } else { starts[index] }, groups.add(space, members, &piece))
    });
    pieces.collect()
}
