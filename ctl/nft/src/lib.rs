//! nftables scripts.
//!
//! They are read in two passes. The first finds the structure: the [`lexer`] cuts
//! tokens, [`script`] expands variables and includes, and [`command`] collects
//! each table as [`parsed`]. The second gives meaning to each [`rule`] and [`set`],
//! for which it needs no more than the table's [`scope`].
//!
//! This crate is a part of `tsctl`. Its interface is not promised, and may change in any release.

mod address;
mod chain;
mod command;
mod condition;
mod cursor;
mod element;
mod fields;
mod foreign;
mod lexer;
pub mod live;
mod parsed;
pub mod print;
mod recover;
mod rule;
mod scope;
mod script;
pub mod selector;
mod set;
mod shape;
mod spelling;
mod statement;
#[cfg(test)]
mod tests;
pub mod types;
mod value;
mod verdict;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_input::managed;
use tsfw_input::reading::Reading;
use tsfw_input::source::Source;
use tsfw_model::{Chain, ChainId, Ruleset, Set, SetId, Syntax, Table, TableFamily};
use typed_arena::Arena;

pub use self::chain::HOOKS;
use self::command::{unsupported_family, Interpreter};
use self::parsed::{ParsedChain, ParsedFamily, ParsedTable};
use self::scope::Scope;

/// Runs `scripts` one after another, and adds the tables that they leave to `ruleset`.
pub fn read(scripts: Vec<Source>, ruleset: &mut Ruleset, reading: &mut Reading) -> Result<()> {
    let Some(last) = scripts.last() else { return Ok(()) };
    let (last, deliberate) = (last.name.clone(), may_declare_nothing(last));
    let sources = Arena::new();
    let mut interpreter = Interpreter::new(&sources, reading);
    scripts.into_iter().try_for_each(|source| interpreter.run(source))?;
    let Interpreter { tables, flushes, .. } = interpreter;
    let has_chains = tables.values().any(|table| !table.chains.is_empty());
    if tables.values().all(ParsedTable::is_bare) && !reading.has_failed() {
        let nothing = format!("{last} declares no chain or set");
        if !deliberate {
            return Err(Diagnostic::new(format!("{nothing}; it may be cut short"))
                .help("to remove all rules, use `tsctl flush`"));
        }
        reading.warnings.push(Diagnostic::new(nothing));
    }
    ruleset.flushes.extend(flushes);
    for ((family, name), mut table) in tables {
        match family {
            ParsedFamily::Supported(family) => {
                let lost_some = foreign::leave_out((family, name), &mut table, reading);
                if !lost_some || !table.chains.is_empty() {
                    add_table((family, name), table, ruleset, reading)?;
                }
            }
            ParsedFamily::Unsupported(family) => pass_over((family, name), table, reading)?,
        }
    }
    if has_chains && ruleset.chains.is_empty() && !reading.has_failed() {
        let message = "every chain is left out, so nothing is filtered by these rules";
        reading.warnings.push(Diagnostic::new(message).about(&last));
    }
    Ok(())
}

/// Refuses a table of a family that tsfw lacks, unless it does nothing to any packet.
fn pass_over(
    (family, name): (&str, &str),
    table: ParsedTable<'_>,
    reading: &mut Reading,
) -> Result<()> {
    if table.chains.values().all(ParsedChain::is_empty) {
        let message = format!("left out table `{family} {name}`, which has no rules");
        reading.warnings.extend((!table.is_bare()).then(|| table.at.error(message)));
        return Ok(());
    }
    reading.refuse(unsupported_family(table.at, family));
    // Its rules may need more that is lacking. What else is wrong with them, tsfw cannot judge.
    let mut trial = Reading::new(reading.options);
    let _ = add_table((TableFamily::Inet, name), table, &mut Ruleset::default(), &mut trial);
    let faults = trial.finish(&mut Vec::new()).err().into_iter().flat_map(Diagnostic::into_faults);
    reading.attempt(Diagnostic::refuse_all(faults.filter(|it| it.feature().is_some()))).map(drop)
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
    (family, table_name): (TableFamily, &str),
    parsed: ParsedTable<'_>,
    ruleset: &mut Ruleset,
    reading: &mut Reading,
) -> Result<()> {
    let table = ruleset.tables.len();
    ruleset.tables.push(Table { family, name: table_name.into(), syntax: Syntax::Nftables });
    let ids = (ruleset.chains.len() as ChainId..).zip(&parsed.chains);
    let chains =
        ids.map(|(id, (&name, chain))| (name, chain.base.is_none().then_some(id))).collect();
    let (sets, refused_sets) = Default::default();
    let mut scope = Scope { family, chains, sets, refused_sets };

    for (name, set) in parsed.sets {
        if set::maps_to_data(&set) {
            let why = "only maps to verdicts are supported";
            reading.warnings.push(set.at.error(format!("left out map `{name}`: {why}")));
            let refusal = set.at.error(format!("a rule needs map `{name}`, but {why}"));
            scope.refused_sets.insert(name, refusal.lacking("a map to data"));
            continue;
        }
        let declared = set::declaration(&set)
            .inspect_err(|refusal| _ = scope.refused_sets.insert(name, refusal.clone()));
        let Some((shape, declaration)) = reading.attempt(declared)? else { continue };
        let id = ruleset.sets.len() as SetId;
        ruleset.sets.push(Set {
            table,
            name: name.into(),
            key: shape.key.iter().map(|ty| ty.field).collect(),
            options: shape.options(),
            data: Vec::new(),
            declaration,
            elements: reading
                .attempt(set::elements(set.edits, &shape, &scope))?
                .unwrap_or_default(),
            origin: set.at.origin(),
        });
        scope.sets.insert(name, (id, shape));
    }
    for (name, chain) in parsed.chains {
        reading.attempt(Diagnostic::refuse_all(chain.refusal))?;
        let mut rules = Vec::with_capacity(chain.rules.len());
        for tokens in chain.rules {
            let rule = rule::parse(&tokens, &scope, &mut reading.warnings);
            rules.extend(reading.attempt(managed::advise(rule, table_name, name))?);
        }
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
