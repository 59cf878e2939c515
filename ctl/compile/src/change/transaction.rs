//! Makes a list of changes: all of them, or none.

use std::collections::BTreeMap;
use std::time::Duration;

use tsfw_classify::Engine;
use tsfw_common::diagnostic::{Diagnostic, Origin, Result};
use tsfw_datapath::dynamic::SetKey;
use tsfw_image::{Callee, Catalog, Delta, DynamicInfo, Handle, Store};
use tsfw_model::{ChainId, Change, Element, ElementVerb, SetId};
use tsfw_syntax::Reader;

use super::chain::ChainEdit;
use super::context::{opened, Context};
use super::hooks::RuleEdits;
use super::set::SetEdit;
use crate::{dynamic, jumps, ImageBuilder, Options};

/// What a transaction comes to.
pub struct Outcome {
    /// `None` if the ruleset is as it was asked to be already.
    pub delta: Option<Delta>,
    /// Those of the new rules.
    pub handles: Vec<Handle>,
    /// What the kernel is to remove from the sets that packets write.
    pub removals: Vec<Removal>,
    pub warnings: Vec<Diagnostic>,
}

/// An element that packets may have added to a set, or all that they have added.
pub struct Removal {
    pub set: DynamicInfo,
    pub key: Option<SetKey>,
    /// The error to give if the set does not have it.
    pub absent: Option<Diagnostic>,
}

/// Works out `changes` to the ruleset in `store`, whose clock reads `clock`.
pub fn apply(
    catalog: &Catalog,
    store: &mut impl Store,
    clock: Duration,
    changes: Vec<Change>,
) -> Result<Outcome> {
    let engine = Engine::named(&catalog.engine)?;
    let builder =
        ImageBuilder::new(catalog.clone(), Options { engine: Some(engine), ..Options::default() });
    let context = Context { builder, store, reader: Reader::new(catalog), clock, warnings: vec![] };
    let (chains, sets, rules, handles, removals) = Default::default();
    let mut transaction =
        Transaction { context, chains, sets, rules, handles, removals, jump: None };
    changes.into_iter().try_for_each(|change| transaction.make(change))?;
    transaction.finish(catalog)
}

struct Transaction<'a, S> {
    context: Context<'a, S>,
    chains: BTreeMap<ChainId, ChainEdit>,
    sets: BTreeMap<SetId, SetEdit>,
    rules: RuleEdits,
    handles: Vec<Handle>,
    removals: Vec<Removal>,
    /// The last change that adds a jump.
    jump: Option<Origin>,
}

impl<S: Store> Transaction<'_, S> {
    fn make(&mut self, change: Change) -> Result<()> {
        let cx = &mut self.context;
        match change {
            Change::Elements(id, verb, elements) => {
                let jump = elements.iter().find_map(Callee::of_element);
                self.jump = jump.map(|(_, origin)| origin.clone()).or(self.jump.take());
                let set = opened(&mut self.sets, id, || SetEdit::open(id, cx))?;
                let deletes = matches!(verb, ElementVerb::Delete | ElementVerb::Destroy);
                let dynamic = cx.builder.catalog.dynamic_part(id).filter(|_| deletes).cloned();
                for element in elements {
                    let key = dynamic.as_ref().and_then(|set| single_key(set, &element));
                    let edited = set.edit(verb, element, cx);
                    match dynamic.clone().filter(|_| key.is_some()) {
                        Some(set) => self.removals.push(Removal { set, key, absent: edited.err() }),
                        None => edited?,
                    }
                }
                Ok(())
            }
            Change::FlushSet(id) => {
                let dynamic = cx.builder.catalog.dynamic_part(id).cloned();
                self.removals.extend(dynamic.map(|set| Removal { set, key: None, absent: None }));
                opened(&mut self.sets, id, || SetEdit::open(id, cx))?.flush(cx)
            }
            Change::AddRule(id, place, rule) => {
                let jump = Callee::of_rule(&rule).next();
                self.jump = jump.map(|(_, origin)| origin.clone()).or(self.jump.take());
                cx.builder.catalog.note_masks(&rule);
                dynamic::note_added(&mut cx.builder.catalog, &rule)?;
                let handle = cx.builder.catalog.take_handles(1).start;
                self.handles.push(handle);
                self.rules.add(id, handle, &rule);
                opened(&mut self.chains, id, || ChainEdit::open(id, cx))?
                    .add(place, handle, rule, cx)
            }
            Change::DeleteRule { chain: id, handle, origin } => {
                self.rules.delete(handle);
                opened(&mut self.chains, id, || ChainEdit::open(id, cx))?
                    .delete(handle, &origin, cx)
            }
            Change::FlushChain(id) => {
                self.rules.flush(id);
                self.chains.insert(id, ChainEdit::empty(id));
                Ok(())
            }
        }
    }

    fn finish(self, old: &Catalog) -> Result<Outcome> {
        let Self { context: mut cx, chains, sets, rules, handles, removals, jump } = self;
        let mut changed = !chains.is_empty();
        for chain in chains.into_values() {
            cx.builder.catalog.digest = None;
            chain.finish(&mut cx)?;
        }
        for set in sets.into_values() {
            changed |= set.finish(&mut cx)?;
        }
        if let Some(origin) = &jump {
            check_jumps(&cx.builder.catalog, origin)?;
        }
        rules.check(old, jump.is_some(), &mut cx)?;
        let delta = changed.then(|| cx.builder.finish()).transpose()?;
        Ok(Outcome { delta, handles, removals, warnings: cx.warnings })
    }
}

/// The key of `element` in a set that packets write, unless it is a range, which packets never add.
fn single_key(set: &DynamicInfo, element: &Element) -> Option<SetKey> {
    let numbers = element.key.iter().map(|range| (range.low == range.high).then_some(range.low));
    set.key_of(&numbers.collect::<Option<Vec<_>>>()?)
}

fn check_jumps(catalog: &Catalog, blamed: &Origin) -> Result<()> {
    jumps::check(catalog, |caller| {
        let calls = match caller {
            Callee::Chain(id) => &catalog.chains[id as usize].calls,
            Callee::Map(id) => &catalog.sets[id as usize].calls,
        };
        calls.callees().map(|callee| (callee, blamed)).collect()
    })
}
