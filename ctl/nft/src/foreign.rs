//! Finds what belongs to NAT and packet mangling in a table, for when that stays with nftables.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};
use tsfw_common::diagnostic::Origin;
use tsfw_input::marks::Assignment;
use tsfw_input::names;
use tsfw_model::{Field, Policy, TableFamily};

use super::lexer::Token;
use super::parsed::{ParsedChain, ParsedTable};

/// Something in a table that rules refer to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Part<'a> {
    Chain(&'a str),
    Set(&'a str),
}

/// The chains of a table that rewrite packets, and what only they use.
pub struct Foreign<'a> {
    /// What the hooks for rewriting lead to. Filter chains may use some of it too.
    hooked: FxHashSet<Part<'a>>,
    /// What no filter chain needs.
    theirs: FxHashSet<Part<'a>>,
    /// Whether the table has nothing else that sees packets.
    is_whole: bool,
    /// Whether it has rules that drop packets.
    pub drops: bool,
}

/// That part of the table called `name`, if it has one.
pub fn find<'a>(name: &str, table: &ParsedTable<'a>) -> Option<Foreign<'a>> {
    let assigns =
        |chain: &ParsedChain<'_>| chain.rules.iter().flatten().any(|token| token.text == "set");
    let mangles = name == "mangle" && table.chains.values().any(assigns);
    let roots = |foreign: bool| {
        let bases = table.chains.iter().filter(|(_, chain)| chain.base.is_some());
        let chosen = bases.filter(|(_, chain)| (mangles || chain.rewrites()) == foreign);
        chosen.map(|(name, _)| Part::Chain(name)).collect::<Vec<_>>()
    };
    if table.chains.values().all(|chain| chain.base.is_some() && !chain.rewrites()) && !mangles {
        return None;
    }
    let [hooked, ours] = [true, false].map(|foreign| reach(roots(foreign), |it| uses(table, it)));
    let is_whole = ours.is_empty() && !hooked.is_empty();
    let theirs = with_spares(table, &hooked, &ours);
    let drops = hooked.iter().any(|&part| could_drop(table, part));
    (!theirs.is_empty() || !hooked.is_empty()).then_some(Foreign {
        hooked,
        theirs,
        is_whole,
        drops,
    })
}

impl<'a> Foreign<'a> {
    fn owns(&self, part: Part<'a>) -> bool {
        self.is_whole || self.theirs.contains(&part)
    }

    /// What it is, for a warning.
    pub fn describe(&self, (family, name): (TableFamily, &str), table: &ParsedTable<'a>) -> String {
        let whole = format!("table `{} {name}`", family.name());
        if self.is_whole {
            return whole;
        }
        let chains = table.chains.keys().filter(|name| self.owns(Part::Chain(name)));
        let names = Vec::from_iter(chains.map(|name| format!("`{name}`")));
        let plural = if names.len() == 1 { "" } else { "s" };
        format!("chain{plural} {} of {whole}", names.join(", "))
    }

    /// The lines that it is written on.
    pub fn lines(&self, table: &ParsedTable<'a>) -> BTreeSet<Origin> {
        let chains = table.chains.iter().filter(|(name, _)| self.owns(Part::Chain(name)));
        let chains = chains.flat_map(|(_, it)| it.rules.iter().flatten().chain([&it.at]));
        let sets = table.sets.iter().filter(|(name, _)| self.owns(Part::Set(name)));
        let sets = sets.flat_map(|(_, it)| {
            let statements = it.options.iter().chain(it.edits.iter().map(|edit| &edit.tokens));
            statements.flatten().chain([&it.at])
        });
        chains.chain(sets).map(Token::origin).collect()
    }

    /// The marks that it sets.
    pub fn marks(&self, table: &ParsedTable<'a>) -> Vec<Assignment> {
        let runs = |part| self.owns(part) && self.hooked.contains(&part);
        let chains = table.chains.iter().filter(|(name, _)| runs(Part::Chain(name)));
        chains.flat_map(|(_, chain)| &chain.rules).flat_map(|rule| marks_set_by(rule)).collect()
    }

    /// A table that has only this, and a copy of what it shares with the filter chains.
    pub fn standing_alone(&self, table: &ParsedTable<'a>) -> ParsedTable<'a> {
        let needed = reach(self.theirs.iter().copied().collect(), |part| uses(table, part));
        let mut copy = table.clone();
        copy.chains.retain(|name, _| self.is_whole || needed.contains(&Part::Chain(name)));
        copy.sets.retain(|name, _| self.is_whole || needed.contains(&Part::Set(name)));
        copy
    }

    pub fn remove(&self, table: &mut ParsedTable<'a>) {
        table.chains.retain(|name, _| !self.owns(Part::Chain(name)));
        table.sets.retain(|name, _| !self.owns(Part::Set(name)));
    }
}

/// Removes the maps to data that no rule names. Returns their names, and where each is declared.
pub fn take_idle_maps<'a>(table: &mut ParsedTable<'a>) -> Vec<(&'a str, Token<'a>)> {
    let used =
        FxHashSet::from_iter(table.chains.keys().flat_map(|it| uses(table, Part::Chain(it))));
    let mut idle = Vec::new();
    table.sets.retain(|&name, set| {
        let is_idle = set.maps_to_data() && !used.contains(&Part::Set(name));
        idle.extend(is_idle.then_some((name, set.at)));
        !is_idle
    });
    idle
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
