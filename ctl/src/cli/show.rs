//! `show`, and the summary that bare `tsctl` prints.

use std::collections::HashMap;
use std::sync::Arc;

use clap::Args;
use serde::Serialize;
use tsfw_datapath::host::Position;

use super::check::Figures;
use super::output::{counted, size, Output};
use crate::diagnostic::Result;
use crate::image::{chain_slot, Catalog, ChainInfo, Listed, CATALOG_SLOT};
use crate::kernel::{Client, Counter, Live, Status};

const NOTHING: &str = "no ruleset is loaded: tsfw lets every packet through";

const HOOKS: [&str; 5] = ["prerouting", "input", "forward", "output", "postrouting"];

fn catalog(client: &mut Client, status: &Status) -> Result<Catalog> {
    match status.generation {
        0 => Ok(Catalog::default()),
        generation => client.notes(generation, CATALOG_SLOT),
    }
}

#[derive(Serialize)]
struct Summary {
    generation: u64,
    memory_bytes: u64,
    #[serde(flatten)]
    figures: Figures,
}

pub fn summary(out: &mut Output) -> Result<()> {
    let summary = Client::open()?.snapshot(|client, status| {
        let figures = Figures::new(&catalog(client, status)?);
        Ok(Summary { generation: status.generation, memory_bytes: status.memory, figures })
    })?;
    if out.json || summary.generation == 0 {
        return out.either(&summary, NOTHING);
    }
    out.line(format_args!("generation  {}", summary.generation))?;
    summary.figures.write(out)?;
    out.line(format_args!("memory      {}", size(summary.memory_bytes)))
}

#[derive(Args)]
pub struct Show {}

/// The live ruleset, as of one generation.
struct Listing {
    generation: u64,
    catalog: Catalog,
    /// The rules of each chain.
    chains: Vec<Vec<Listed>>,
    /// By slot, then by rule.
    counters: HashMap<u32, Vec<Counter>>,
}

#[derive(Serialize)]
struct RuleRow<'a> {
    file: Arc<str>,
    line: u32,
    handle: u64,
    family: &'static str,
    table: &'a str,
    chain: &'a str,
    text: &'a str,
    packets: u64,
    bytes: u64,
}

#[derive(Serialize)]
struct PolicyRow<'a> {
    family: &'static str,
    table: &'a str,
    chain: &'a str,
    policy: &'static str,
    packets: u64,
    bytes: u64,
}

#[derive(Serialize)]
struct Report<'a> {
    generation: u64,
    rules: Vec<RuleRow<'a>>,
    policies: Vec<PolicyRow<'a>>,
}

impl Show {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let listing = Client::open()?.snapshot(Listing::read)?;
        let chains = 0..listing.chains.len();
        if out.json || listing.generation == 0 {
            let rules = chains.clone().flat_map(|chain| listing.rules(chain)).collect();
            let policies = chains.filter_map(|chain| listing.policy(chain)).collect();
            return out
                .either(&Report { generation: listing.generation, rules, policies }, NOTHING);
        }
        out.line(format_args!("generation {}", listing.generation))?;
        for set in &listing.catalog.sets {
            let table = &listing.catalog.tables[set.table];
            let elements = counted(set.elements, "element");
            out.line(format_args!(
                "set {} {} {}: {elements}",
                table.family.name(),
                table.name,
                set.name
            ))?;
        }
        chains.into_iter().try_for_each(|chain| listing.write(chain, out))
    }
}

impl Listing {
    fn read(client: &mut Client, status: &Status) -> Result<Self> {
        let (generation, catalog) = (status.generation, catalog(client, status)?);
        let (mut chains, mut counters) = (Vec::new(), HashMap::new());
        for id in 0..catalog.chains.len() as u32 {
            let rules = catalog.rules(id, &mut Live { client, generation })?;
            let patch = rules.iter().map(|rule| rule.position.slot).find(|&s| s != chain_slot(id));
            for slot in patch.into_iter().chain([chain_slot(id)]) {
                counters.insert(slot, client.counters(generation, slot)?);
            }
            chains.push(rules);
        }
        Ok(Self { generation, catalog, chains, counters })
    }

    fn counter(&self, position: Position) -> Option<Counter> {
        self.counters.get(&position.slot)?.get(position.rule as usize).copied()
    }

    /// A chain, and its table's family and name.
    fn names(&self, chain: usize) -> (&ChainInfo, &'static str, &str) {
        let info = &self.catalog.chains[chain];
        let table = &self.catalog.tables[info.table];
        (info, table.family.name(), &table.name)
    }

    fn rules(&self, chain: usize) -> impl Iterator<Item = RuleRow<'_>> {
        let (info, family, table) = self.names(chain);
        self.chains[chain].iter().filter_map(move |rule| {
            let Counter { packets, bytes, .. } = self.counter(rule.position)?;
            Some(RuleRow {
                file: rule.origin.file.clone(),
                line: rule.origin.line,
                handle: rule.handle,
                family,
                table,
                chain: &info.name,
                text: &rule.text,
                packets,
                bytes,
            })
        })
    }

    fn policy(&self, chain: usize) -> Option<PolicyRow<'_>> {
        let (info, family, table) = self.names(chain);
        let policy = if info.base?.drops { "drop" } else { "accept" };
        let Counter { packets, bytes, .. } = self.counter(self.catalog.policy(chain as u32))?;
        Some(PolicyRow { family, table, chain: &info.name, policy, packets, bytes })
    }

    fn write(&self, chain: usize, out: &mut Output) -> Result<()> {
        let (info, family, table) = self.names(chain);
        let base = info.base.map_or_else(String::new, |base| {
            format!(
                ": hook {}, priority {}",
                HOOKS.get(usize::from(base.hook)).unwrap_or(&"?"),
                base.priority
            )
        });
        out.line("")?;
        out.line(format_args!("chain {family} {table} {}{base}", info.name))?;
        out.line(format_args!("{:>10} {:>13}  rule", "packets", "bytes"))?;
        for RuleRow { file, line, text, packets, bytes, .. } in self.rules(chain) {
            out.line(format_args!("{packets:>10} {bytes:>13}  {text}  # {file}:{line}"))?;
        }
        self.policy(chain).map_or(Ok(()), |PolicyRow { policy, packets, bytes, .. }| {
            out.line(format_args!("{packets:>10} {bytes:>13}  policy {policy}"))
        })
    }
}
