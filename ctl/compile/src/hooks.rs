//! Checks that each rule is reached only from the hooks that the kernel allows it at.
//!
//! The limits are those of `nft_reject_validate`, and of the hook masks of `xt_owner`
//! and `xt_mac`. As in the kernel, they hold behind jumps and verdict maps too.

use rustc_hash::FxHashSet;
use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_image::{Callee, Catalog};
use tsfw_model::{Base, ChainId, Field, Hook, Rule, Syntax, Verdict};

/// Something that a rule can have, and that is not valid at every hook.
struct Restriction {
    name: &'static str,
    /// The language whose rules it applies to. `None` for all.
    syntax: Option<Syntax>,
    is_in: fn(&Rule) -> bool,
    refused_at: &'static [Hook],
    help: &'static str,
}

const RESTRICTIONS: [Restriction; 3] = [
    Restriction {
        name: "reject",
        syntax: None,
        is_in: |rule| matches!(rule.verdict, Verdict::Reject(_)),
        refused_at: &[Hook::Postrouting],
        help: "use `drop`, or reject the packet at the forward or output hook",
    },
    Restriction {
        name: "owner",
        syntax: Some(Syntax::Iptables),
        is_in: |rule| rule.reads(Field::Uid) || rule.reads(Field::Gid),
        refused_at: &[Hook::Prerouting, Hook::Input, Hook::Forward],
        help: "only packets that this host sends have an owner",
    },
    Restriction {
        name: "mac",
        syntax: Some(Syntax::Iptables),
        is_in: |rule| rule.reads(Field::EtherSaddr),
        refused_at: &[Hook::Output, Hook::Postrouting],
        help: "only packets that arrive have a source MAC address",
    },
];

/// The chains and maps that the packets at each hook can get to.
pub struct Reach<'c> {
    catalog: &'c Catalog,
    /// By the hook's number.
    reached: [FxHashSet<Callee>; Hook::ALL.len()],
}

impl<'c> Reach<'c> {
    /// Follows the jumps that `catalog` has counted.
    pub fn new(catalog: &'c Catalog) -> Self {
        let reached = Hook::ALL.map(|hook| {
            let bases = (0..).zip(&catalog.chains).filter_map(|(id, chain)| {
                (Base::from(chain.base?).hook == hook).then_some(Callee::Chain(id))
            });
            let (mut pending, mut reached) = (Vec::from_iter(bases), FxHashSet::default());
            while let Some(caller) = pending.pop() {
                if reached.insert(caller) {
                    pending.extend(match caller {
                        Callee::Chain(id) => catalog.chains[id as usize].calls.callees(),
                        Callee::Map(id) => catalog.sets[id as usize].calls.callees(),
                    });
                }
            }
            reached
        });
        Self { catalog, reached }
    }

    fn leads(&self, hook: Hook, chain: ChainId) -> bool {
        self.reached[hook as usize].contains(&Callee::Chain(chain))
    }

    fn syntax(&self, chain: ChainId) -> Syntax {
        self.catalog.tables[self.catalog.chains[chain as usize].table].syntax
    }

    /// Whether a hook leads to `chain` that did not `before`, and that may refuse one of its rules.
    pub fn newly_restricts(&self, chain: ChainId, before: &Reach<'_>) -> bool {
        let applies = |it: &&Restriction| it.syntax.is_none_or(|only| only == self.syntax(chain));
        let mut hooks = RESTRICTIONS.iter().filter(applies).flat_map(|it| it.refused_at);
        hooks.any(|&hook| self.leads(hook, chain) && !before.leads(hook, chain))
    }

    /// Refuses `rule`, which is in `chain`, if a hook leads there at which it is not valid.
    pub fn check(&self, chain: ChainId, rule: &Rule) -> Result<()> {
        let syntax = self.syntax(chain).of_rule(&rule.text);
        let applies =
            |it: &&Restriction| it.syntax.is_none_or(|only| only == syntax) && (it.is_in)(rule);
        for Restriction { name, refused_at, help, .. } in RESTRICTIONS.iter().filter(applies) {
            let Some(hook) = refused_at.iter().find(|&&hook| self.leads(hook, chain)) else {
                continue;
            };
            let hook = format!("{hook:?}").to_lowercase();
            let chain = &self.catalog.chains[chain as usize].name;
            let message =
                format!("`{name}` is not valid at the {hook} hook, which leads to chain `{chain}`");
            return Err(Diagnostic::new(message).at(&rule.origin).help(*help));
        }
        Ok(())
    }
}
