//! Compiles one chain into its segment.

use rustc_hash::FxHashMap;
use tsfw_datapath::chain::{Base, Header, Partition};
use tsfw_datapath::segment::CHAIN;
use tsfw_datapath::table::Hit;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::lower::{lower, Cells};
use super::segment::Writer;
use super::steps::Steps;
use super::Options;
use crate::diagnostic::{Diagnostic, Result};
use crate::image::{ChainNotes, Handle, Stats};
use crate::model::{Chain, Family, Policy, Syntax, Table};

/// Compiles `chain`, which is in `table`. `set_slots` has the slot of each named set.
pub fn compile(
    table: &Table,
    chain: &Chain,
    first_handle: Handle,
    set_slots: &[u32],
    options: Options,
) -> Result<(Vec<u8>, Stats)> {
    if chain.rules.len() >= Hit::MAX_RULES as usize {
        let message = format!("chain '{}' has over {} rules", chain.name, Hit::MAX_RULES - 1);
        return Err(Diagnostic::new(message).at(&chain.origin));
    }
    let families = Family::ALL.into_iter().filter(|&f| table.family.sees(f)).map(Family::bit).sum();
    let (mut cells, mut steps) = (Cells::default(), Steps::new(set_slots));
    let rules = (0..)
        .zip(&chain.rules)
        .map(|(number, rule)| lower(rule, number, families, &mut cells, &mut steps));
    let rules = rules.collect::<Result<Vec<_>>>()?;

    let mut classes: Vec<(Vec<Partition>, Stats)> = Vec::new();
    let mut total = Stats::default();
    for (class, space) in cells.spaces.into_iter().enumerate() {
        let space = space.finish(!options.all_matches);
        let (mut partitions, mut stats) = options
            .engine
            .index(&space, &mut steps.tables)
            .map_err(|error| error.at(&chain.origin))?;
        total.partitions += partitions.len() as u64;
        total.tuples += stats.tuples;
        total.markers += stats.markers;
        total.resolvers += stats.resolvers;
        if let Some((whole, cost)) = class.checked_sub(2).map(|family| &classes[family]) {
            partitions.extend(whole);
            stats.max_probes += cost.max_probes;
            stats.max_candidates += cost.max_candidates;
        }
        total.max_probes = total.max_probes.max(stats.max_probes);
        total.max_candidates = total.max_candidates.max(stats.max_candidates);
        partitions.sort_by_key(|partition| partition.first);
        classes.push((partitions, stats));
    }

    let mut writer = Writer::new();
    let classes: Vec<_> =
        classes.into_iter().map(|(partitions, _)| writer.records(partitions)).collect();
    let header = Header {
        segment: Default::default(),
        base: chain.base.map_or_else(Base::default, |base| Base {
            priority: base.priority,
            families,
            hook: base.hook as u8,
            drops: base.policy == Policy::Drop,
            skip_auth: table.syntax == Syntax::Iptables,
        }),
        facts: cells.facts,
        all_facts: cells.facts | steps.all_facts,
        scratch: false,
        classes: writer.records(classes),
        nodes: writer.section(&std::mem::take(&mut steps.tables.nodes)),
        candidates: writer.section(&std::mem::take(&mut steps.tables.candidates)),
        rules: writer.records(rules),
        steps: writer.records(steps.list),
        entries: writer.records(steps.entries.list),
        data: writer.section(&steps.data),
        identities: writer.records(identities(table, chain)),
    };
    let mut notes = ChainNotes::default();
    for (handle, rule) in (first_handle..).zip(&chain.rules) {
        notes.push(handle, &rule.origin, rule.text.clone());
    }
    let segment = writer.finish(CHAIN, &notes, |segment| Header { segment, ..header });
    Ok((segment.map_err(|error| error.at(&chain.origin))?, total))
}

/// A number for each rule and then the policy, which stays the same as long as
/// the rule's text and chain do, wherever in the chain it moves.
fn identities(table: &Table, chain: &Chain) -> impl Iterator<Item = u64> {
    let place =
        xxh3_64(format!("{} {}\0{}", table.family.name(), table.name, chain.name).as_bytes());
    let policy = match chain.base.map(|base| base.policy) {
        Some(Policy::Drop) => "\0drop",
        _ => "\0accept",
    };
    let mut repeats: FxHashMap<u64, u64> = FxHashMap::default();
    repeats.reserve(chain.rules.len());
    chain.rules.iter().map(|rule| &*rule.text).chain([policy]).map(move |text| {
        let hash = xxh3_64_with_seed(text.as_bytes(), place);
        let repeat = repeats.entry(hash).or_default();
        *repeat += 1;
        hash.wrapping_add(*repeat)
    })
}
