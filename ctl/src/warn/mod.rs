//! Warnings about rules that compile, but are unlikely to be what was meant.

mod neighbours;
mod shadow;
mod ssh;

pub use self::ssh::lockout;
use crate::diagnostic::{Diagnostic, Origin, Result};
use crate::image::Image;
use crate::model::Ruleset;
use crate::trial::{Firewall, Outcome};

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
