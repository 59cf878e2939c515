//! nftables scripts.
//!
//! They are read in two passes. The first finds the structure: the [`lexer`] cuts
//! tokens, [`script`] expands variables and includes, and [`command`] builds a
//! [`draft`] of each table. The second gives meaning to each [`rule`] and [`set`],
//! for which it needs no more than the table's [`scope`].

mod chain;
mod command;
mod condition;
mod cursor;
mod draft;
mod element;
mod foreign;
mod lexer;
pub(super) mod live;
pub mod print;
mod rule;
mod scope;
mod script;
mod selector;
mod set;
mod statement;
#[cfg(test)]
mod tests;
pub mod types;
mod value;
mod verdict;

use typed_arena::Arena;

pub use self::chain::HOOKS;
use self::command::Interpreter;
use self::draft::{TableDraft, TableKey};
use self::scope::Scope;
use super::source::Source;
use crate::diagnostic::{Diagnostic, Result};
use crate::model::{Chain, ChainId, Ruleset, Set, SetId, Syntax, Table};

/// Runs `scripts` one after another, and adds the tables that they leave to `ruleset`.
pub fn read(
    scripts: Vec<Source>,
    ruleset: &mut Ruleset,
    warnings: &mut Vec<Diagnostic>,
) -> Result<()> {
    let Some(last) = scripts.last() else { return Ok(()) };
    let (last, deliberate) = (last.name.clone(), may_declare_nothing(last));
    let sources = Arena::new();
    let mut interpreter = Interpreter::new(&sources);
    scripts.into_iter().try_for_each(|source| interpreter.run(source))?;
    if interpreter.draft.values().all(|table| table.chains.is_empty() && table.sets.is_empty()) {
        let nothing = format!("{last} declares no chain or set");
        if !deliberate {
            return Err(Diagnostic::new(format!("{nothing}; it may be cut short"))
                .help("to remove all rules, use `tsctl flush`"));
        }
        warnings.push(Diagnostic::new(nothing));
    }
    ruleset.flushes.extend(interpreter.flushes);
    for (key, mut table) in interpreter.draft {
        let left_out = foreign::leave_out(key, &mut table);
        if left_out.is_none() || !table.chains.is_empty() {
            add_table(key, table, ruleset, warnings)?;
        }
        warnings.extend(left_out);
    }
    Ok(())
}

/// Whether `script` ends as one that means to have no rules does, and not as the start of another.
fn may_declare_nothing(script: &Source) -> bool {
    script.lines().last().is_some_and(|line| {
        let words: Vec<_> =
            line.text.split([' ', '\t', ';']).filter(|word| !word.is_empty()).collect();
        match words[..] {
            ["define" | "redefine", ..] => false,
            ["flush", "ruleset", ..] | [.., "}" | "{}"] => true,
            ["table", ..] | [_, "table", ..] => script.text.ends_with('\n'),
            _ => false,
        }
    })
}

fn add_table(
    (family, name): TableKey<'_>,
    mut draft: TableDraft<'_>,
    ruleset: &mut Ruleset,
    warnings: &mut Vec<Diagnostic>,
) -> Result<()> {
    let table = ruleset.tables.len();
    ruleset.tables.push(Table { family, name: name.into(), syntax: Syntax::Nftables });
    for (name, map) in draft.sets.extract_if(.., |_, set| set::maps_to_data(set)) {
        warnings.push(
            map.at.error(format!("left out map `{name}`: only maps to verdicts are supported")),
        );
    }

    let ids = (ruleset.chains.len() as ChainId..).zip(&draft.chains);
    let chains =
        ids.map(|(id, (&name, chain))| (name, chain.base.is_none().then_some(id))).collect();
    let mut scope = Scope { family, chains, sets: Default::default() };
    for (name, set) in draft.sets {
        let (shape, declaration) = set::declaration(&set)?;
        let id = ruleset.sets.len() as SetId;
        ruleset.sets.push(Set {
            table,
            name: name.into(),
            key: shape.key.iter().map(|ty| ty.field).collect(),
            declaration,
            elements: set::elements(set.edits, &shape, &scope)?,
            origin: set.at.origin(),
        });
        scope.sets.insert(name, (id, shape));
    }
    for (name, chain) in draft.chains {
        let rules = chain.rules.into_iter().map(|tokens| rule::parse(&tokens, &scope, warnings));
        let rules = rules.collect::<Result<_>>()?;
        ruleset.chains.push(Chain {
            table,
            name: name.into(),
            base: chain.base,
            rules,
            origin: chain.at.origin(),
        });
    }
    Ok(())
}
