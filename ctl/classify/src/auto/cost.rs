//! The cost model, by which the planner chooses between a list, a tuple table and a range map.
//!
//! The cost of a node is that of looking up each of its cells once, added up. The unit is
//! roughly a processor cycle, and memory is priced in the same unit.
//!
//! The prices were fitted, one at a time, for the fewest instructions and cache misses per
//! lookup on ClassBench and on generated sets. Changing any one by a third changes the mean
//! over those sets by up to a tenth, but the result for a single set by up to a half.

/// Testing one candidate. Every other test has a cache miss or a mispredicted branch.
const CANDIDATE: f32 = 16.0;
/// Probing a tuple table.
pub const TUPLE: f32 = 30.0;
/// Probing a tuple in the diagonal search. Its table stores keys, and compares those of two buckets.
pub const KEYED: f32 = 50.0;
/// How many probes the diagonal search makes: three binary searches over 32 prefix lengths.
const DIAGONAL_PROBES: f32 = 18.0;

/// Searching a range map.
const RANGE_MAP: f32 = 90.0;
/// What each doubling of a map's ranges adds, since a larger map more often needs a nested one.
const RANGE_STEP: f32 = 12.0;
/// The most doublings that are charged for.
const RANGE_STEPS: f32 = 6.0;

/// The memory for one more copy of a candidate.
pub const COPY: f32 = 32.0;
/// The memory for one more slot that points at a candidate.
pub const SLOT: f32 = 4.0;
/// What each doubling of a group of cells adds to the cost of the tables that will split it.
const DOUBLING: f32 = 22.0;

/// The penalty for a table that hardly splits its cells, because one slot gets over three
/// quarters of them. Such a table adds a probe, and leaves the real work to the next one.
const POOR_SPLIT: f32 = 100.0;
/// A slot with no more cells than this is never penalised.
const POOR_SPLIT_CELLS: u32 = 24;

/// Evicting a cell, which means leaving it to a later partition. This comes on top of the cost
/// of finding it there. It is high, since packets must then search twice for the sake of a few cells.
const EVICTION: f32 = 250.0;
/// The same at the first table of a partition, where eviction is a gain: the remaining cells
/// can be hashed on longer prefixes, and the evicted cell gets a table that suits it better.
const EVICTION_AT_ROOT: f32 = -20.0;
/// That gain is only granted to more cells than this. With fewer, probing one more partition
/// costs more than the better tables save.
const FEW_CELLS: f32 = 128.0;

/// The most partitions. The last one takes all that is left, whatever it costs.
pub const MAX_PARTITIONS: usize = 12;

/// How many copies of each cell a partition of `cells` may make, on average.
/// A small partition is allowed more, since it takes little memory in any case.
pub fn allowance(cells: usize) -> f32 {
    4.0 + 65536.0 / (cells as f32 + 512.0)
}

/// Searching a range map of so many ranges.
pub fn range_map(ranges: usize) -> f32 {
    RANGE_MAP + RANGE_STEP * log2(ranges as u32).min(RANGE_STEPS)
}

/// Finding one of `len` cells, by a list or by tables that are yet to be chosen.
pub fn search(len: u32) -> f32 {
    let len = len.max(1);
    (CANDIDATE * len as f32).min(TUPLE + 3.0 * CANDIDATE + DOUBLING * log2(len))
}

/// A lookup that takes so many `probes` at a `price`, and tests so many `candidates`.
pub fn worst(probes: u64, price: f32, candidates: u64) -> f32 {
    probes as f32 * price + candidates as f32 * CANDIDATE
}

/// Whether so many `probes` of tuple tables cost enough to give the diagonal search a try.
pub fn diagonal_may_win(probes: u64) -> bool {
    probes as f32 * TUPLE > DIAGONAL_PROBES * KEYED
}

/// The logarithm, approximated by straight lines between powers of two. `f32::log2` rounds
/// differently on different systems, which would make their images differ.
fn log2(value: u32) -> f32 {
    (value as f32).to_bits() as f32 / (1 << 23) as f32 - 127.0
}

/// What the choices at one node cost.
pub struct Prices {
    cells: u32,
    /// Leaving all its cells as one list.
    pub list: f32,
    /// Leaving one cell to a later partition, if there may be one.
    pub eviction: Option<f32>,
    /// The most copies of cells that the node may make, originals included.
    pub max_copies: f32,
}

impl Prices {
    /// Finding one of `len` cells in a child of the node.
    pub fn child(&self, len: u32) -> f32 {
        search(len) + if len > POOR_SPLIT_CELLS.max(self.cells * 3 / 4) { POOR_SPLIT } else { 0.0 }
    }

    /// The prices for so many `cells`, `depth` tables into partition number `partition`.
    pub fn new(cells: usize, partition: usize, depth: usize, allowance: f32) -> Self {
        let cells = cells as f32;
        let eviction = if depth == 0 && cells > FEW_CELLS { EVICTION_AT_ROOT } else { EVICTION };
        let may_evict = partition + 1 < MAX_PARTITIONS;
        Self {
            cells: cells as u32,
            list: cells * cells * CANDIDATE,
            eviction: may_evict.then_some(eviction * partition.max(1) as f32),
            // Entries with the same cells share one child, so about half the copies are never made.
            max_copies: 2.0 * cells * allowance,
        }
    }
}
