//! The compiler: from the rule model to an image.
//!
//! Each rule is [lowered](lower) to cells, which an [engine](crate::engine)
//! indexes, and to steps for what the cells leave open. [`chain`] and [`set`]
//! pack the results into segments.

mod chain;
mod condition;
mod jumps;
mod lower;
mod segment;
mod set;
mod steps;
pub mod tables;

use tsfw_datapath::segment::MAX_SLOTS;

use crate::diagnostic::{Diagnostic, Result};
use crate::engine::Engine;
use crate::image::{chain_slot, BaseInfo, Catalog, ChainInfo, Image, SetInfo};
use crate::model::{ChainId, Policy, Ruleset};

/// How to compile.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Options {
    /// How chains are indexed
    #[arg(long, value_enum, ignore_case = true, default_value_t, value_name = "NAME")]
    pub engine: Engine,

    /// Keep rules findable behind earlier ones that end the search.
    #[arg(skip)]
    pub all_matches: bool,
}

/// Compiles `ruleset`. Equal input gives an identical image.
pub fn compile(ruleset: &Ruleset, options: Options) -> Result<Image> {
    jumps::check(ruleset)?;
    let first_set = chain_slot(ruleset.chains.len() as ChainId);
    let set_slots: Vec<u32> = (first_set..).take(ruleset.sets.len()).collect();
    let mut catalog = Catalog {
        engine: options.engine.to_string(),
        tables: ruleset.tables.clone(),
        ..Catalog::default()
    };
    let mut segments = vec![Vec::new()];
    let mut handles = 0;

    for chain in &ruleset.chains {
        let table = &ruleset.tables[chain.table];
        let (segment, stats) = chain::compile(table, chain, handles + 1, &set_slots, options)?;
        handles += chain.rules.len() as u64;
        segments.push(segment);
        catalog.chains.push(ChainInfo {
            table: chain.table,
            name: chain.name.clone(),
            base: chain.base.map(|base| BaseInfo {
                hook: base.hook as u8,
                priority: base.priority,
                drops: base.policy == Policy::Drop,
            }),
            file: chain.origin.file.to_string(),
            line: chain.origin.line,
            rules: chain.rules.len() as u32,
            base_rules: chain.rules.len() as u32,
            patch: None,
            stats,
        });
    }

    segments.resize(segments.len() + ruleset.sets.len(), Vec::new());
    for (set, &slot) in ruleset.sets.iter().zip(&set_slots) {
        let compiled = set::named(set, segments.len() as u32)?;
        segments[slot as usize] = compiled.segment;
        segments.extend(compiled.shards);
        catalog.sets.push(SetInfo {
            table: set.table,
            name: set.name.clone(),
            key: set.key.clone(),
            declaration: set.declaration.clone(),
            file: set.origin.file.to_string(),
            line: set.origin.line,
            elements: set.elements.len() as u64,
            slot,
            max_probes: compiled.max_probes,
        });
    }

    if segments.len() > MAX_SLOTS as usize {
        let message = format!("more than {MAX_SLOTS} chains, sets and shards of sets");
        return Err(Diagnostic::new(message));
    }
    segments[0] = segment::notes_only(&catalog)?;
    Ok(Image { segments })
}
