//! Puts lists into a ruleset.

use tsfw_common::diagnostic::{Diagnostic, Origin, Result};
use tsfw_model::add_prerouting_table;
use tsfw_model::{
    Element, Family, Lookup, Match, Policy, Range, Ranges, Rule, Ruleset, Set, SetId, SetRef,
    Syntax, Verdict,
};

use super::List;
use crate::address::{self, Network};

/// The name of the table that `--block` and `--allow` make.
pub const TABLE: &str = "blocklist";

/// Sources that feeds list as bogons, but that a host or its neighbours may well use.
const LOCAL: [&str; 9] = [
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "::1",
    "fc00::/7",
    "fe80::/10",
];

/// Adds a table that drops packets from `block`, unless they are from `allow`.
///
/// Its rules count as written at `origin`.
pub fn add_blocklist(
    ruleset: &mut Ruleset,
    block: List,
    allow: Option<List>,
    origin: &Origin,
    warnings: &mut Vec<Diagnostic>,
) -> Result<()> {
    warnings.extend(local_sources(&block, allow.as_ref()));
    let table = ruleset.tables.len();
    let mut rules = Vec::new();
    let lists = [
        (allow, "allow", Verdict::Accept, "accept"),
        (Some(block), "block", Verdict::Drop, "drop"),
    ];
    for (list, stem, verdict, keyword) in lists {
        for (family, elements) in
            Family::ALL.into_iter().zip(list.into_iter().flat_map(|list| list.0))
        {
            let (version, protocol) = if family == Family::V4 { (4, "ip") } else { (6, "ip6") };
            let name = format!("{stem}{version}");
            let key = vec![address::fields(family)[0]];
            let set = SetRef::Named(ruleset.sets.len() as SetId);
            let lookup = Box::new(Lookup { fields: key.clone(), set });
            rules.push(Rule {
                matches: vec![Match::Member { lookup, negated: false }],
                verdict,
                origin: elements.first().map_or(origin, |first| &first.origin).clone(),
                text: format!("{protocol} saddr @{name} {keyword}").into(),
                ..Rule::default()
            });
            let declaration = format!("type ipv{version}_addr; flags interval; auto-merge;");
            ruleset.sets.push(Set {
                table,
                name,
                key,
                declaration,
                elements,
                origin: origin.clone(),
            });
        }
    }
    add_prerouting_table(ruleset, TABLE, Syntax::Nftables, Policy::Accept, rules)
}

/// A warning if some of [`LOCAL`] is blocked.
fn local_sources(block: &List, allow: Option<&List>) -> Option<Diagnostic> {
    let mut names = Vec::new();
    let mut first: Option<&Element> = None;
    for name in LOCAL {
        let Network { family, range, .. } = Network::parse(name).ok()?;
        let allowed = allow.map_or(&[][..], |list| list.of(family));
        let allowed: Ranges = allowed.iter().map(|entry| entry.key[0]).collect();
        let exposed = allowed.complement(Range::new(0, u128::MAX)).intersection(&range.into());
        let overlaps = |a: Range, b: Range| a.low <= b.high && b.low <= a.high;
        let hit = block.of(family).iter().find(|entry| {
            overlaps(entry.key[0], range)
                && exposed.iter().any(|&part| overlaps(entry.key[0], part))
        });
        names.extend(hit.map(|_| name));
        first = first.or(hit);
    }
    let names = names.join(", ");
    let message = format!(
        "private or loopback addresses are blocked, in {names}; exempt those in use with --allow"
    );
    Some(Diagnostic::new(message).at(&first?.origin))
}

/// Adds `list` to every set of addresses that is called `name`.
pub fn fill_set(
    ruleset: &mut Ruleset,
    name: &str,
    list: List,
    warnings: &mut Vec<Diagnostic>,
) -> Result<()> {
    let mut declared = false;
    for (family, entries) in Family::ALL.into_iter().zip(list.0) {
        let key = [address::fields(family)[0]];
        let fits = |set: &&mut Set| set.name == name && set.key == key && !set.is_map();
        let mut sets: Vec<_> = ruleset.sets.iter_mut().filter(fits).collect();
        if let Some(last) = sets.pop() {
            sets.into_iter().for_each(|set| set.elements.extend_from_slice(&entries));
            last.elements.extend(entries);
            declared = true;
        } else if let Some(first) = entries.first() {
            let (count, family) =
                (entries.len(), if family == Family::V4 { "IPv4" } else { "IPv6" });
            let message =
                format!("set `{name}` holds no {family} addresses; entries left out: {count}");
            warnings.push(Diagnostic::new(message).at(&first.origin));
        }
    }
    if !declared {
        return Err(Diagnostic::new(format!(
            "--set: the rules declare no set of addresses called `{name}`"
        ))
        .help(format!("declare it in a table: set {name} {{ type ipv4_addr; flags interval; }}")));
    }
    Ok(())
}
