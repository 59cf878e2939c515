//! Leaves out what belongs to NAT and packet mangling, which stay with nftables.

use rustc_hash::{FxHashMap, FxHashSet};
use tsfw_input::marks::Assignment;
use tsfw_input::names;
use tsfw_input::reading::Reading;
use tsfw_model::{Field, Policy, TableFamily};

use super::lexer::Token;
use super::parsed::{ParsedChain, ParsedTable};

/// Something in a table that rules refer to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Part<'a> {
    Chain(&'a str),
    Set(&'a str),
}

/// Removes the chains that rewrite packets, and what only they use. If there are any, warns
/// of it and returns `true`.
pub fn leave_out<'a>(
    (family, name): (TableFamily, &'a str),
    table: &mut ParsedTable<'a>,
    reading: &mut Reading,
) -> bool {
    let assigns =
        |chain: &ParsedChain<'_>| chain.rules.iter().flatten().any(|token| token.text == "set");
    let mangles = name == "mangle" && table.chains.values().any(assigns);
    let roots = |foreign: bool| {
        let bases = table.chains.iter().filter(|(_, chain)| chain.base.is_some());
        let chosen = bases.filter(|(_, chain)| (mangles || chain.rewrites) == foreign);
        chosen.map(|(name, _)| Part::Chain(name)).collect::<Vec<_>>()
    };
    if table.chains.values().all(|chain| chain.base.is_some() && !chain.rewrites) && !mangles {
        return false;
    }
    let [hooked, ours] = [true, false].map(|foreign| reach(roots(foreign), |it| uses(table, it)));
    let whole = ours.is_empty() && !hooked.is_empty();
    let theirs = with_spares(table, &hooked, &ours);
    if theirs.is_empty() && hooked.is_empty() {
        return false;
    }
    let drops = hooked.iter().any(|&part| could_drop(table, part));
    let keeps = |part| !whole && !theirs.contains(&part);

    let gone = Vec::from_iter(table.chains.iter().filter(|(name, _)| !keeps(Part::Chain(name))));
    let mut what = format!("table `{} {name}`", family.name());
    if !whole {
        let names = Vec::from_iter(gone.iter().map(|(name, _)| format!("`{name}`")));
        let plural = if names.len() == 1 { "" } else { "s" };
        what = format!("chain{plural} {} of {what}", names.join(", "));
    }
    let running = gone.iter().filter(|(name, _)| hooked.contains(&Part::Chain(name)));
    let rules = running.flat_map(|(_, chain)| &chain.rules);
    reading.left_out_marks.extend(rules.flat_map(|rule| marks_set_by(rule)));
    let warning = reading.left_out(&what, "nftables", drops).at(&table.at.origin());
    reading.warnings.push(warning.help("keep loading that part with nft"));
    table.chains.retain(|name, _| keeps(Part::Chain(name)));
    table.sets.retain(|name, _| keeps(Part::Set(name)));
    true
}

/// All that is not `ours` and hangs together with what is `hooked` for rewriting, or with a
/// spare chain: one that translates addresses, though no hook leads to it.
fn with_spares<'a>(
    table: &ParsedTable<'a>,
    hooked: &FxHashSet<Part<'a>>,
    ours: &FxHashSet<Part<'a>>,
) -> FxHashSet<Part<'a>> {
    let chains = table.chains.keys().map(|name| Part::Chain(name));
    let parts = chains.chain(table.sets.keys().map(|name| Part::Set(name)));
    let mut seeds = Vec::new();
    let mut neighbours: FxHashMap<_, Vec<_>> = FxHashMap::default();
    for part in parts.filter(|part| !ours.contains(part)) {
        let is_chain = matches!(part, Part::Chain(_));
        if hooked.contains(&part) || is_chain && statements(table, part).into_iter().any(translates)
        {
            seeds.push(part);
        }
        for used in uses(table, part).into_iter().filter(|used| !ours.contains(used)) {
            neighbours.entry(part).or_default().push(used);
            neighbours.entry(used).or_default().push(part);
        }
    }
    reach(seeds, |part| neighbours.get(&part).cloned().unwrap_or_default())
}

/// Whether `rule` has a statement that translates an address.
fn translates(rule: &[Token<'_>]) -> bool {
    /// Behind these, a word such as `dnat` or `redirect` is a value or a name.
    #[rustfmt::skip]
    const BEFORE_VALUES: &[&str] = &[
        "status", "type", "jump", "goto", "name", "comment", "prefix", "iif", "oif", "iifname",
        "oifname", "or", "and", "xor", "eq", "ne", "not", ".",
    ];
    rule.iter().enumerate().any(|(at, token)| {
        let before = at.checked_sub(1).map(|at| rule[at]);
        let is_value = before.is_some_and(|before| {
            BEFORE_VALUES.contains(&before.text)
                || before.value().is_none() && !before.text.starts_with(['}', ')', '@'])
        });
        !is_value && matches!(token.text, "masquerade" | "snat" | "dnat" | "redirect")
    })
}

/// Each `meta mark set` and `ct mark set` in `rule`.
fn marks_set_by(rule: &[Token<'_>]) -> impl Iterator<Item = Assignment> {
    let text = |at: usize| rule.get(at).map_or("", |token| token.text);
    let places = (0..rule.len()).filter(move |&at| text(at) == "mark" && text(at + 1) == "set");
    places.map(move |at| {
        let field = if at > 0 && text(at - 1) == "ct" { Field::CtMark } else { Field::Mark };
        let goes_on = rule.get(at + 3).is_some_and(|next| {
            next.value().is_none()
                || matches!(next.text, "or" | "xor" | "and" | "lshift" | "rshift")
        });
        let value = names::number(text(at + 2)).filter(|_| !goes_on);
        Assignment { field, value, origin: rule[at].origin() }
    })
}

/// The rules of a chain, or the elements of a set.
fn statements<'t, 'a>(table: &'t ParsedTable<'a>, part: Part<'a>) -> Vec<&'t [Token<'a>]> {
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

/// The chains and sets that `part` names.
fn uses<'a>(table: &ParsedTable<'a>, part: Part<'a>) -> Vec<Part<'a>> {
    let pairs = statements(table, part).into_iter().flat_map(|tokens| tokens.windows(2));
    let named = pairs.filter_map(|pair| match pair[0].text {
        "jump" | "goto" => pair[1].value().map(Part::Chain),
        _ => pair[1].text.strip_prefix('@').map(Part::Set),
    });
    named.collect()
}

/// The parts in `pending`, and all that `next` leads to from them.
fn reach<'a>(
    mut pending: Vec<Part<'a>>,
    next: impl Fn(Part<'a>) -> Vec<Part<'a>>,
) -> FxHashSet<Part<'a>> {
    let mut reached = FxHashSet::default();
    while let Some(part) = pending.pop() {
        if reached.insert(part) {
            pending.extend(next(part));
        }
    }
    reached
}

fn could_drop<'a>(table: &ParsedTable<'a>, part: Part<'a>) -> bool {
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
