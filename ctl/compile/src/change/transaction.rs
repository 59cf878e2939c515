//! Makes a list of changes: all of them, or none.

use std::collections::BTreeMap;
use std::time::Duration;

use tsfw_classify::Engine;
use tsfw_common::diagnostic::{Diagnostic, Origin, Result};
use tsfw_image::{Callee, Catalog, Delta, Handle, Store};
use tsfw_model::{ChainId, Change, SetId};
use tsfw_syntax::Reader;

use super::chain::ChainEdit;
use super::context::{opened, Context};
use super::hooks::RuleEdits;
use super::set::SetEdit;
use crate::{jumps, ImageBuilder, Options};

/// What a transaction comes to.
pub struct Outcome {
    /// `None` if the ruleset is as it was asked to be already.
    pub delta: Option<Delta>,
    /// Those of the new rules.
    pub handles: Vec<Handle>,
    pub warnings: Vec<Diagnostic>,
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
    let (chains, sets, rules, handles) = Default::default();
    let mut transaction = Transaction { context, chains, sets, rules, handles, jump: None };
    changes.into_iter().try_for_each(|change| transaction.make(change))?;
    transaction.finish(catalog)
}

struct Transaction<'a, S> {
    context: Context<'a, S>,
    chains: BTreeMap<ChainId, ChainEdit>,
    sets: BTreeMap<SetId, SetEdit>,
    rules: RuleEdits,
    handles: Vec<Handle>,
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
                elements.into_iter().try_for_each(|element| set.edit(verb, element, cx))
            }
            Change::FlushSet(id) => opened(&mut self.sets, id, || SetEdit::open(id, cx))?.flush(cx),
            Change::AddRule(id, place, rule) => {
                let jump = Callee::of_rule(&rule).next();
                self.jump = jump.map(|(_, origin)| origin.clone()).or(self.jump.take());
                cx.builder.catalog.note_masks(&rule);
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
        let Self { context: mut cx, chains, sets, rules, handles, jump } = self;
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
        Ok(Outcome { delta, handles, warnings: cx.warnings })
    }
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
