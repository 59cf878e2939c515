//! The compiler: from the rule model to an image.
//!
//! Each rule is [lowered](lower) to cells, which an [engine](tsfw_classify)
//! indexes, and to steps for what the cells leave open. [`chain`] and [`set`]
//! pack the results into the segments of a [`Draft`].
//!
//! This crate is a part of `tsctl`. Its interface is not promised, and may change in any release.

mod cells;
mod chain;
pub mod change;
pub mod conflict;
mod draft;
mod hooks;
mod jumps;
mod limits;
mod lower;
mod patch;
mod segment;
mod set;
mod shard;
mod steps;
#[cfg(test)]
mod tests;

use tsfw_classify::Engine;
use tsfw_common::diagnostic::Result;
use tsfw_image::{Callee, Catalog, Image, Notes};
use tsfw_model::Ruleset;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use self::draft::Draft;
use crate::conflict::Order;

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

/// Compiles `ruleset`. Equal input gives an identical image.
pub fn compile(ruleset: &Ruleset, options: Options) -> Result<Image> {
    let mut catalog = Catalog::outline(ruleset);
    catalog.engine = options.engine.unwrap_or_default().to_string();
    ruleset.chains.iter().flat_map(|chain| &chain.rules).for_each(|rule| catalog.note_masks(rule));
    limits::check(&catalog)?;
    jumps::check(&catalog, |caller| match caller {
        Callee::Chain(id) => {
            ruleset.chains[id as usize].rules.iter().flat_map(Callee::of_rule).collect()
        }
        Callee::Map(id) => {
            ruleset.sets[id as usize].elements.iter().filter_map(Callee::of_element).collect()
        }
    })?;

    let mut draft = Draft::new(catalog, options);
    for (id, chain) in (0..).zip(&ruleset.chains) {
        let handles = draft.catalog.take_handles(chain.rules.len());
        draft.chain(id, &chain.rules, handles)?;
        limits::check_size(draft.size)?;
    }
    for (id, set) in (0..).zip(&ruleset.sets) {
        draft.set(id, set.elements.iter().collect())?;
        limits::check_size(draft.size)?;
    }
    let reach = hooks::Reach::new(&draft.catalog);
    for (id, chain) in (0..).zip(&ruleset.chains) {
        // An image that once loaded must go on loading.
        if !ruleset.restored.contains(&chain.table) {
            chain.rules.iter().try_for_each(|rule| reach.check(id, rule))?;
        }
    }
    let seed = xxh3_64(&draft.catalog.to_bytes());
    draft.catalog.digest = Some(draft.segments().fold(seed, |sum, it| xxh3_64_with_seed(it, sum)));
    Ok(Image { segments: draft.finish()?.segments.into_values().collect() })
}
