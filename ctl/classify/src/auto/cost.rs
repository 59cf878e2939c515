//! The cost model.
//!
//! A node's cost is that of one lookup of each of its cells, added up, in units
//! of roughly a processor cycle. Memory is priced in the same units. The prices
//! come from a search, one price at a time, for the fewest instructions and
//! cache misses a lookup over ClassBench and generated sets. A third more or less on
//! any of them changes the mean by up to a tenth, but a single set by up to a half.

/// Testing a candidate: a cache miss or a mispredicted branch, every other time.
const CANDIDATE: f32 = 16.0;
/// Probing a tuple table.
pub const TUPLE: f32 = 30.0;
/// Probing a tuple of the diagonal search, which compares keys in two buckets.
pub const KEYED: f32 = 50.0;
/// The probes of its three binary searches, on 32 lengths.
const DIAGONAL_PROBES: f32 = 18.0;
/// Entering a range map, and each doubling of its ranges, which makes a nested map likelier.
const RANGE_MAP: f32 = 90.0;
const RANGE_STEP: f32 = 12.0;
const RANGE_STEPS: f32 = 6.0;
/// The memory of one more copy of a candidate, and of one more slot that points at it.
pub const COPY: f32 = 32.0;
pub const SLOT: f32 = 4.0;
/// What each doubling of a group adds to the cost of the tables that will split it.
const DOUBLING: f32 = 22.0;
/// A table that leaves most of its cells together, and more than so many: it only puts their hard choices off.
const STALL: f32 = 100.0;
const STALL_CELLS: u32 = 24;
/// Leaving a cell to a later partition, on top of finding it there. Below a root,
/// that costs a second search for the sake of a few cells. At a root, it lets all
/// others have a longer tuple, and gives the cell a better one than it has here.
const EVICTION: f32 = 250.0;
const EVICTION_AT_ROOT: f32 = -20.0;

/// With fewer cells than this, a partition's own probe costs more than a better tuple saves.
const FEW_CELLS: f32 = 128.0;

/// The most partitions. The last one takes all that is left, whatever it costs.
pub const MAX_PARTITIONS: usize = 12;

/// How often each of so many cells may be copied, on average. A few can afford more.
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

/// The logarithm, with straight lines between powers of two. The library's
/// rounds differently from one system to the next, and so would the images.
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
        search(len) + if len > STALL_CELLS.max(self.cells * 3 / 4) { STALL } else { 0.0 }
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
