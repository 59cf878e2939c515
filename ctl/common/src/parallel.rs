//! Spreads large jobs over the CPUs. Results keep their order, so images do not depend on it.

use std::sync::LazyLock;

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// A job on fewer rules is not worth a thread.
const LARGE: usize = 1 << 14;

/// The parts that cannot be spread leave no work for more.
const MAX_THREADS: usize = 8;

/// The threads for a job on so many `rules`, if it deserves them and they can be had.
fn pool(rules: usize) -> Option<&'static ThreadPool> {
    static POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
        let cpus = std::thread::available_parallelism().ok()?.get();
        let pool = || ThreadPoolBuilder::new().num_threads(cpus.min(MAX_THREADS)).build().ok();
        (cpus > 1).then(pool)?
    });
    (rules >= LARGE).then(|| POOL.as_ref())?
}

/// What `work` makes of each of `items`, which between them stand for so many `rules`.
pub fn map<T: Send, U: Send>(
    rules: usize,
    items: Vec<T>,
    work: impl Fn(T) -> U + Send + Sync,
) -> Vec<U> {
    match pool(rules) {
        Some(pool) => pool.install(|| items.into_par_iter().map(work).collect()),
        None => items.into_iter().map(work).collect(),
    }
}

/// Runs two jobs on so many `rules`.
pub fn join<A: Send, B: Send>(
    rules: usize,
    a: impl FnOnce() -> A + Send,
    b: impl FnOnce() -> B + Send,
) -> (A, B) {
    match pool(rules) {
        Some(pool) => pool.join(a, b),
        None => (a(), b()),
    }
}
