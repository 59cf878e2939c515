//! The size of what an engine built, and the worst case of a search in it.

/// What an engine built for one [space](crate::space::Space).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Tuple tables and range maps.
    pub tuples: u64,
    /// Entries that are there to lead the search on to another table.
    pub markers: u64,
    /// Entries that are there because rules overlap.
    pub resolvers: u64,
    /// The most tables that one search probes.
    pub max_probes: u64,
    /// The most candidates that one search tests.
    pub max_candidates: u64,
}
