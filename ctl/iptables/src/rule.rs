//! Reads one rule.

use tsfw_common::diagnostic::Result;
use tsfw_input::source::Line;
use tsfw_model::Rule;

use super::builder::{Builder, Scope};
use super::extension::Clause;
use super::words::{self, spell, Word};
use super::{basic, host_names, options, target};

/// The most rules that lists of addresses may add to a table.
const MAX_LISTED: usize = 1_000_000;

/// Reads a `line` that has a rule and no command.
pub fn parse(line: Line<'_>, scope: Scope<'_>) -> Result<Vec<Rule>> {
    rules(Word::whole(line), &words::split(line)?, scope)
}

/// Reads the rule that `words` spell, and that follows `at` on its line.
///
/// Lists in `-s` and `-d` make one rule for each pair of addresses.
pub fn rules(at: Word<'_>, words: &[Word<'_>], scope: Scope<'_>) -> Result<Vec<Rule>> {
    let clauses = options::clauses(at, words, scope.chain)?;
    let lists = ["source", "destination"].into_iter().filter_map(|name| clauses[0].get(name));
    for list in lists.clone() {
        if let Some(text) = host_names::replace(words, list.value(), scope)? {
            let origin = at.origin();
            return parse(Line { file: &origin.file, number: origin.line, text: &text }, scope);
        }
    }
    let Some(list) = lists.clone().find(|given| given.value().raw.contains(',')) else {
        return Ok(vec![build(&clauses, spell(words), scope)?]);
    };
    if list.negated {
        return Err(list.at.error("a list of addresses cannot be negated"));
    }
    check_listed(lists.map(|given| given.value().items().count()).product(), list.at)?;
    // The list ends a word, which starts with its option if they are written as one.
    let mut all = Vec::new();
    for item in list.value().items() {
        let option = list.at.part(if list.name == "source" { "-s" } else { "-d" });
        let others =
            words.iter().filter(|word| !word.ends_where(list.at) && !word.ends_where(list.value()));
        all.extend(rules(
            at,
            &Vec::from_iter([option, item].into_iter().chain(others.copied())),
            scope,
        )?);
    }
    Ok(all)
}

/// Refuses lists of addresses that make so many `rules`.
pub fn check_listed(rules: usize, at: Word<'_>) -> Result<()> {
    if rules > MAX_LISTED {
        let message = format!("lists of addresses make more than {MAX_LISTED} rules");
        return Err(at.error(message).help("put the addresses in an ipset"));
    }
    Ok(())
}

fn build(clauses: &[Clause<'_>], text: String, scope: Scope<'_>) -> Result<Rule> {
    let rule = Rule { origin: clauses[0].at.origin(), text: text.into(), ..Rule::default() };
    let mut builder = Builder::new(rule, scope);
    // A target acts last, wherever it was named.
    for wanted in [false, true] {
        for clause in clauses.iter().filter(|clause| target::is_target(clause) == wanted) {
            (clause.extension.build)(&mut builder, clause)?;
        }
    }
    basic::transfer(&mut builder, clauses)?;
    Ok(builder.finish())
}
