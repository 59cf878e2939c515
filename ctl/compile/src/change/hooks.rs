//! Checks that a transaction leaves no rule behind a hook at which it is not valid.

use std::collections::{BTreeMap, BTreeSet};

use tsfw_common::diagnostic::Result;
use tsfw_image::{Catalog, Handle, Store};
use tsfw_model::{ChainId, Rule};

use super::context::Context;
use crate::hooks::Reach;

/// What a transaction has done to the rules.
#[derive(Default)]
pub struct RuleEdits {
    added: BTreeMap<Handle, (ChainId, Rule)>,
    deleted: BTreeSet<Handle>,
    flushed: BTreeSet<ChainId>,
}

impl RuleEdits {
    pub fn add(&mut self, chain: ChainId, handle: Handle, rule: &Rule) {
        self.added.insert(handle, (chain, rule.clone()));
    }

    pub fn delete(&mut self, handle: Handle) {
        self.added.remove(&handle);
        self.deleted.insert(handle);
    }

    pub fn flush(&mut self, chain: ChainId) {
        self.added.retain(|_, (own, _)| *own != chain);
        self.flushed.insert(chain);
    }

    /// Checks the new rules and, if the transaction `jumps`, those of `old` that it now leads to.
    pub fn check(
        &self,
        old: &Catalog,
        jumps: bool,
        cx: &mut Context<'_, impl Store>,
    ) -> Result<()> {
        if self.added.is_empty() && !jumps {
            return Ok(());
        }
        let reach = Reach::new(&cx.builder.catalog);
        self.added
            .values()
            .try_for_each(|(chain, rule)| reach.check(*chain, std::slice::from_ref(rule)))?;
        if !jumps {
            return Ok(());
        }
        let before = Reach::new(old);
        for chain in 0..old.chains.len() as ChainId {
            if self.flushed.contains(&chain) || !reach.newly_reaches(chain, &before) {
                continue;
            }
            for listed in old.rules(chain, cx.store)? {
                if !self.deleted.contains(&listed.handle) {
                    reach.check(chain, &[cx.reader.rule(chain, &listed.origin, &listed.text)?])?;
                }
            }
        }
        Ok(())
    }
}
