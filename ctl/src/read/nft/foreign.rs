//! Leaves out what belongs to NAT and packet mangling, which stay with nftables.

use rustc_hash::FxHashSet;

use super::draft::{ChainDraft, TableDraft, TableKey};
use super::lexer::Token;
use crate::diagnostic::Diagnostic;
use crate::model::Policy;

/// Something in a table that rules refer to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Part<'a> {
    Chain(&'a str),
    Set(&'a str),
}

/// Removes the chains that rewrite packets, and what only they use, and says so.
pub fn leave_out<'a>(
    (family, name): TableKey<'a>,
    table: &mut TableDraft<'a>,
) -> Option<Diagnostic> {
    let assigns =
        |chain: &ChainDraft<'_>| chain.rules.iter().flatten().any(|token| token.text == "set");
    let mangles = name == "mangle" && table.chains.values().any(assigns);
    let roots = |foreign: bool| {
        let bases = table.chains.iter().filter(|(_, chain)| chain.base.is_some());
        let chosen = bases.filter(|(_, chain)| (mangles || chain.rewrites) == foreign);
        chosen.map(|(name, _)| Part::Chain(name)).collect::<Vec<_>>()
    };
    let (theirs, ours) = (reach(table, roots(true)), roots(false));
    if theirs.is_empty() {
        return None;
    }
    let drops = theirs.iter().any(|&part| could_drop(table, part));
    let whole = ours.is_empty();
    let ours = reach(table, ours);
    let keeps = |part| !whole && (ours.contains(&part) || !theirs.contains(&part));

    let mut what = format!("table `{} {name}`", family.name());
    if !whole {
        let gone = table.chains.keys().filter(|name| !keeps(Part::Chain(name)));
        let gone: Vec<_> = gone.map(|name| format!("`{name}`")).collect();
        what = format!(
            "chain{} {} of {what}",
            if gone.len() == 1 { "" } else { "s" },
            gone.join(", ")
        );
    }
    table.chains.retain(|name, _| keeps(Part::Chain(name)));
    table.sets.retain(|name, _| keeps(Part::Set(name)));
    let danger = if drops { "; these rules can drop packets, and tsfw will not" } else { "" };
    let message = format!("left out {what}: NAT and mangling stay with nftables{danger}");
    Some(Diagnostic::new(message).at(&table.at.origin()).help("keep loading that part with nft"))
}

/// The rules of a chain, or the elements of a set.
fn statements<'t, 'a>(table: &'t TableDraft<'a>, part: Part<'a>) -> Vec<&'t [Token<'a>]> {
    let statements = match part {
        Part::Chain(name) => {
            table.chains.get(name).map(|chain| chain.rules.iter().map(Vec::as_slice).collect())
        }
        Part::Set(name) => {
            table.sets.get(name).map(|set| set.edits.iter().map(|edit| &edit.tokens[..]).collect())
        }
    };
    statements.unwrap_or_default()
}

/// The parts in `pending`, and all that they lead to.
fn reach<'a>(table: &TableDraft<'a>, mut pending: Vec<Part<'a>>) -> FxHashSet<Part<'a>> {
    let mut reached = FxHashSet::default();
    while let Some(part) = pending.pop() {
        if !reached.insert(part) {
            continue;
        }
        for pair in statements(table, part).into_iter().flat_map(|tokens| tokens.windows(2)) {
            pending.extend(match pair[0].text {
                "jump" | "goto" => pair[1].value().map(Part::Chain),
                _ => pair[1].text.strip_prefix('@').map(Part::Set),
            });
        }
    }
    reached
}

fn could_drop<'a>(table: &TableDraft<'a>, part: Part<'a>) -> bool {
    let base = if let Part::Chain(name) = part {
        table.chains.get(name).and_then(|chain| chain.base)
    } else {
        None
    };
    base.is_some_and(|base| base.policy == Policy::Drop)
        || statements(table, part)
            .into_iter()
            .flatten()
            .any(|token| matches!(token.text, "drop" | "reject"))
}
