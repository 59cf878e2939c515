//! A table for rules that came without one, as those of ClassBench files and blocklists do.

use tsfw_common::diagnostic::{Diagnostic, Result};

use crate::{Base, Chain, Hook, Policy, Rule, Ruleset, Syntax, Table, TableFamily};

/// The priority that nftables calls `raw`: ahead of connection tracking.
pub const RAW_PRIORITY: i32 = -300;

/// Adds a table for rules that came without one. They see every packet that arrives.
pub fn add_prerouting_table(
    ruleset: &mut Ruleset,
    name: &str,
    syntax: Syntax,
    policy: Policy,
    rules: Vec<Rule>,
) -> Result<()> {
    let family = TableFamily::Inet;
    if ruleset.tables.iter().any(|table| table.family == family && table.name == name) {
        return Err(Diagnostic::new(format!(
            "another input needs the name of table `inet {name}`"
        ))
        .help("rename the table in the rule file"));
    }
    ruleset.chains.push(Chain {
        table: ruleset.tables.len(),
        name: "prerouting".into(),
        base: Some(Base { hook: Hook::Prerouting, priority: RAW_PRIORITY, policy }),
        origin: rules.first().map(|rule| rule.origin.clone()).unwrap_or_default(),
        rules,
    });
    ruleset.tables.push(Table { family, name: name.into(), syntax });
    Ok(())
}
