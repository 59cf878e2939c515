//! A whole ruleset.

use super::{Chain, Flush, Object, Set, Table, TableId};

/// Everything that one network namespace is to enforce.
#[derive(Clone, Debug, Default)]
pub struct Ruleset {
    pub tables: Vec<Table>,
    pub chains: Vec<Chain>,
    pub sets: Vec<Set>,
    pub objects: Vec<Object>,
    pub flushes: Vec<Flush>,
    /// The tables that came from an image, and not from text.
    pub restored: Vec<TableId>,
}
