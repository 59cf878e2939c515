//! Names the rule or the policy that stopped a packet.

use tsfw_common::diagnostic::{Diagnostic, Origin, Result};

use crate::{Firewall, Outcome};

/// Points `consequence` at whatever stopped a packet.
pub fn blame(firewall: &Firewall<'_>, outcome: &Outcome, consequence: &str) -> Result<Diagnostic> {
    let ruling = firewall.source_map().ruling(&mut { firewall.image }, outcome)?;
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
