//! Records the path of one packet for `explain`: the chains it passed and what happened in each.

use serde::Serialize;
use tsfw_common::diagnostic::Result;
use tsfw_datapath::chain::Chain;
use tsfw_datapath::host::{Event, Position, Trace};
use tsfw_datapath::key::{Key, Lane};
use tsfw_datapath::step;
use tsfw_datapath::walk::Decision;
use tsfw_datapath::wire::Array;
use tsfw_image::Image;
use tsfw_model::{Field, Hook};

use super::firewall::Firewall;
use super::host::Observer;
use super::outcome::verdict_name;
use super::probes::Probes;
use super::source_map::{hook_name, ChainName, Citation, SourceMap};

/// Some steps in a row in one chain. A jump that returns makes three visits: to the
/// caller, to the chain that it calls, and to the caller again.
#[derive(Serialize)]
pub struct Visit {
    pub hook: &'static str,
    #[serde(flatten)]
    pub chain: ChainName,
    pub steps: Vec<Step>,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Step {
    Probe {
        text: String,
    },
    /// A rule matched, through these entries of named sets.
    Rule {
        #[serde(flatten)]
        rule: Citation,
        entries: Vec<Citation>,
    },
    Policy {
        verdict: &'static str,
    },
}

/// A step as the datapath reports it, with numbers in place of names.
enum RawStep {
    Chain(u32),
    Probe(String),
    Match(Position),
}

/// What happened in one base chain and the chains that it called.
struct ChainRun {
    hook: Hook,
    steps: Vec<RawStep>,
    decision: Decision,
    key: Key,
}

/// An observer that records every step.
pub struct Tracer<'a> {
    firewall: &'a Firewall<'a>,
    /// `None` unless probes are wanted.
    probes: Option<Probes<'a>>,
    runs: Vec<ChainRun>,
    steps: Vec<RawStep>,
}

impl Trace for Tracer<'_> {
    fn event(&mut self, event: Event) {
        let probes = self.probes.iter_mut().flat_map(|probes| probes.describe(event));
        self.steps.extend(probes.map(RawStep::Probe));
        match event {
            Event::Chain(slot) => self.steps.push(RawStep::Chain(slot)),
            Event::Match(position) => self.steps.push(RawStep::Match(position)),
            _ => {}
        }
    }
}

impl Observer for Tracer<'_> {
    fn decided(&mut self, hook: Hook, decision: Decision, key: &Key) {
        let steps = std::mem::take(&mut self.steps);
        self.runs.push(ChainRun { hook, steps, decision, key: key.clone() });
    }
}

impl<'a> Tracer<'a> {
    pub fn new(firewall: &'a Firewall<'a>, with_probes: bool) -> Self {
        let probes = with_probes.then(|| Probes::new(&firewall.catalog));
        Self { firewall, probes, runs: Vec::new(), steps: Vec::new() }
    }

    /// The recorded steps, grouped by chain, with the text of their rules.
    pub fn into_visits(self, source_map: &mut SourceMap) -> Result<Vec<Visit>> {
        let (mut visits, mut image) = (Vec::new(), self.firewall.image);
        for ChainRun { hook, steps, decision, key } in self.runs {
            let hook = hook_name(hook);
            for step in steps {
                let step = match step {
                    RawStep::Chain(slot) => {
                        enter(&mut visits, hook, source_map.chain(slot));
                        continue;
                    }
                    RawStep::Probe(text) => Step::Probe { text },
                    RawStep::Match(position) => {
                        let Some(rule) = source_map.cite(&mut image, position, &key)? else {
                            continue;
                        };
                        let mut entries = entries(image, source_map, position, &key)?;
                        entries.retain(|entry| *entry != rule);
                        Step::Rule { rule, entries }
                    }
                };
                add(&mut visits, step);
            }
            if self.firewall.is_policy(decision) {
                enter(&mut visits, hook, source_map.chain(decision.by.slot));
                add(&mut visits, Step::Policy { verdict: verdict_name(decision.fate) });
            }
        }
        Ok(visits)
    }
}

fn enter(visits: &mut Vec<Visit>, hook: &'static str, chain: Option<ChainName>) {
    let is_new = |chain: &ChainName| visits.last().is_none_or(|last| last.chain != *chain);
    if let Some(chain) = chain.filter(is_new) {
        visits.push(Visit { hook, chain, steps: Vec::new() });
    }
}

fn add(visits: &mut [Visit], step: Step) {
    if let Some(visit) = visits.last_mut() {
        visit.steps.push(step);
    }
}

/// The entries of named sets through which `key` matched the rule at `position`.
pub fn entries(
    mut image: &Image,
    source_map: &mut SourceMap,
    position: Position,
    key: &Key,
) -> Result<Vec<Citation>> {
    let mut entries = Vec::new();
    for (slot, lanes) in lookups(image, position).unwrap_or_default() {
        let Some(set) = source_map.catalog.sets.iter().find(|set| set.slot == slot).cloned() else {
            continue;
        };
        let mut lanes = lanes.into_iter();
        let value = |field: &Field| {
            key.get_wide(&lanes.by_ref().take(field.layout().lanes.len()).collect::<Vec<_>>())
        };
        let values: Vec<u128> = set.key.iter().map(value).collect();
        entries.extend(source_map.entry(&mut image, &set, &values)?);
    }
    Ok(entries)
}

/// The slot of each set that a rule must find the packet in, and the lanes that it looks up.
fn lookups(image: &Image, position: Position) -> Option<Vec<(u32, Vec<Lane>)>> {
    let chain = Chain::new(image.segments.get(position.slot as usize)?)?;
    let rule = chain.rules()?.get(position.rule)?;
    let steps =
        chain.steps()?.slice(rule.first_step, u32::from(rule.tests) + u32::from(rule.actions))?;
    let lookups = steps.filter_map(|step| match step {
        step::Step::Member(lookup) | step::Step::Dispatch(lookup) if !lookup.negated => {
            Some((lookup.slot, Array::<Lane>::new(chain.data(lookup.lanes)?).collect()))
        }
        _ => None,
    });
    Some(lookups.collect())
}
