//! What the command line says about a list.

use crate::pick::Picks;

/// What a list may get away with.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Tolerance {
    /// Skip the lines of a list that cannot be read, and count them
    #[arg(long)]
    pub skip_invalid: bool,

    /// Accept a list that has no entries
    #[arg(long)]
    pub allow_empty: bool,
}

/// What a list is for. In a blocklist a row that says `allow` is an exception, and the reverse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Block,
    Allow,
    /// It fills a set, which rules may use either way.
    Set,
}

/// What the command line says about one list.
#[derive(Clone, Copy)]
pub struct ListOptions<'a> {
    pub purpose: Purpose,
    pub tolerance: Tolerance,
    pub picks: &'a Picks,
}
