//! The cost model. Its unit is roughly a processor cycle of one lookup.

use std::sync::LazyLock;

fn knob(name: &str, default: f32) -> f32 {
    std::env::var(name).ok().and_then(|v| v.parse().ok()).unwrap_or(default)
}
macro_rules! knobs { ($($name:ident = $v:expr;)*) => { $(pub static $name: LazyLock<f32> = LazyLock::new(|| knob(stringify!($name), $v));)* } }
knobs! {
    CANDIDATE = 8.0; BRANCH = 10.0; TUPLE = 30.0; RANGE_MAP = 35.0; RANGE_STEP = 3.0; COPY = 8.0; SLOT = 2.0;
    EVICT_ROOT = 70.0; EVICT = 200.0; LEVEL = 5.0; SLACK = 3.0; GROW = 1.0; SEEDS = 4.0;
}
pub static LEAF: LazyLock<usize> = LazyLock::new(|| knob("LEAF", 3.0) as usize);

/// How often each of so many cells may be copied, on average.
pub fn allowance(cells: usize) -> f32 {
    4.0 + 65536.0 / (cells as f32 + 512.0)
}

/// The cost of walking a list of `len`.
fn list(len: f32) -> f32 {
    *CANDIDATE * (len + 1.0) / 2.0 + if len > 1.0 { *BRANCH } else { 0.0 }
}

/// The likely cost of finding one of `len` cells, by a list or by tables yet to be chosen.
pub fn search(len: u32) -> f32 {
    static SMALL: LazyLock<Vec<f32>> = LazyLock::new(|| (0..256).map(estimate).collect());
    fn estimate(len: u32) -> f32 {
        let len = len.max(1) as f32;
        list(len).min(*TUPLE + list(1.5) + *LEVEL * len.log2())
    }
    SMALL.get(len as usize).copied().unwrap_or_else(|| estimate(len))
}

/// What the choices cost at one node, summed over its cells.
pub struct Prices {
    /// Leaving the cells as one list.
    pub list: f32,
    /// Leaving one cell to a later partition.
    pub evict: f32,
    /// The most copies of cells that the node may make, originals included.
    pub max_copies: f32,
}

impl Prices {
    pub fn new(
        cells: usize,
        partition: usize,
        depth: usize,
        may_evict: bool,
        allowance: f32,
    ) -> Self {
        let cells = cells as f32;
        let evict = if depth == 0 { *EVICT_ROOT } else { *EVICT }
            * (1.0 + *GROW * partition.saturating_sub(1) as f32);
        Self {
            list: cells * list(cells),
            evict: if may_evict { evict } else { f32::MAX / 1e9 },
            max_copies: cells * allowance,
        }
    }
}
