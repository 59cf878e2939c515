//! The choices that a user makes about compiling.

use clap::ValueEnum;
use tsfw_classify::Engine;

/// How to compile.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Options {
    /// How chains are indexed [default: auto, or an image's own]
    #[arg(long, value_enum, ignore_case = true, value_name = "NAME")]
    pub engine: Option<Engine>,

    /// Which of the rules that a packet matches decides
    #[arg(long, value_enum, ignore_case = true, default_value_t)]
    pub order: Order,

    /// Keep rules findable behind earlier ones that end the search.
    #[arg(skip)]
    pub all_matches: bool,
}

/// Which of the rules that a packet matches decides.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Order {
    /// The first
    #[default]
    Written,
    /// The most specific; a conflict without a resolving rule is refused
    Specific,
}
