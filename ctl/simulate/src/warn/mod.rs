//! Warnings about rules that compile, but are unlikely to be what was meant.

mod limits;
mod mapped;
mod neighbours;
mod region;
mod shadow;
mod ssh;
mod unhooked;

use tsfw_common::diagnostic::{Diagnostic, Origin, Result};
use tsfw_image::{Catalog, Image};
use tsfw_model::{Change, ElementVerb, Ruleset};

pub use self::ssh::lockout;
use crate::trial::{Firewall, Outcome};

/// The rules of `ruleset`, which compiles, that let through what they seem to stop.
///
/// These are quick to find, so every command that reads rules warns of them.
pub fn holes(ruleset: &Ruleset) -> Vec<Diagnostic> {
    let mut warnings = unhooked::unhooked(ruleset);
    warnings.extend(limits::backwards(ruleset));
    warnings.extend(mapped::in_ruleset(ruleset));
    warnings
}

/// The first such hole that `changes` to the ruleset of `catalog` show on their own.
pub fn hole_in_changes(catalog: &Catalog, changes: &[Change]) -> Option<Diagnostic> {
    changes.iter().find_map(|change| match change {
        Change::Elements(set, ElementVerb::Add | ElementVerb::Create, elements) => {
            mapped::in_elements(&catalog.sets[*set as usize].key, elements)
        }
        Change::AddRule(.., rule) => mapped::in_rule(rule),
        _ => None,
    })
}

/// What `check` has to say about `image`. Covered rules are found only in its source, `ruleset`.
pub fn review(image: &Image, ruleset: Option<&Ruleset>) -> Result<Vec<Diagnostic>> {
    let mut warnings = ruleset.map(shadow::shadowed).unwrap_or_default();
    warnings.extend(neighbours::blocked_discovery(image, ruleset)?);
    Ok(warnings)
}

/// Points `consequence` at whatever stopped a packet.
fn blame(firewall: &Firewall<'_>, outcome: &Outcome, consequence: &str) -> Result<Diagnostic> {
    let ruling = firewall.legend().ruling(&mut { firewall.image }, outcome)?;
    let chain = outcome.decision.and_then(|decision| firewall.catalog.chain_at(decision.by.slot));
    let (culprit, origin) = match (ruling.rule, chain) {
        (Some(rule), _) => {
            (format!("`{}`", rule.text), Origin { file: rule.file, line: rule.line })
        }
        (None, Some(chain)) => {
            let chain = &firewall.catalog.chains[chain as usize];
            let origin = Origin { file: (*chain.file).into(), line: chain.line };
            (format!("the policy of chain `{}`", chain.name), origin)
        }
        (None, None) => return Ok(Diagnostic::new(format!("the ruleset {consequence}"))),
    };
    Ok(Diagnostic::new(format!("{culprit} {consequence}")).at(&origin))
}
