//! `check --conflicts`: the pairs of rules between which only their order decides.

use serde::Serialize;
use tsfw_common::diagnostic::Result;
use tsfw_compile::conflict::conflicts;
use tsfw_model::{Rule, Ruleset};
use tsfw_simulate::Citation;

use super::output::{counted, Output};

#[derive(Serialize)]
pub struct Listed {
    chain: String,
    rules: [Citation; 2],
    resolving_rule: String,
    resolved_by: Option<Citation>,
}

fn cite(Rule { origin, text, .. }: &Rule) -> Citation {
    let (file, line) = (origin.file.clone(), origin.line);
    Citation { file, line, text: text.clone(), handle: None, set: None }
}

pub fn list(ruleset: &Ruleset) -> Vec<Listed> {
    let by_chain = ruleset.chains.iter().flat_map(|chain| {
        conflicts(chain).into_iter().map(|conflict| Listed {
            chain: chain.name.clone(),
            rules: conflict.rules.map(cite),
            resolving_rule: conflict.overlap,
            resolved_by: conflict.resolved_by.map(cite),
        })
    });
    by_chain.collect()
}

pub fn write(conflicts: &[Listed], out: &mut Output) -> Result<()> {
    let unresolved = conflicts.iter().filter(|conflict| conflict.resolved_by.is_none()).count();
    let pairs = counted(conflicts.len() as u64, "pair");
    out.line(format_args!("conflicts   {pairs}, {unresolved} unresolved"))?;
    for Listed { chain, rules, resolving_rule, resolved_by } in conflicts {
        out.line("")?;
        out.line(format_args!("conflict in chain {chain}"))?;
        rules.iter().try_for_each(|rule| out.line(format_args!("  {rule}")))?;
        out.line(format_args!("  resolving rule: {resolving_rule}"))?;
        match resolved_by {
            Some(rule) => out.line(format_args!("  present as {rule}"))?,
            None => out.line("  not in the chain")?,
        }
    }
    Ok(())
}
