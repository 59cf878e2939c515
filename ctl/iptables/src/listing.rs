//! The output of `iptables -S`, which names no table and has no `COMMIT`.
//!
//! A listing starts with the policy of each built-in chain, and those tell its table.

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_input::source::Line;
use tsfw_model::Family;

use super::section::Section;

/// The tables by their built-in chains. `security` has those of `filter`, and is taken for it.
const TABLES: [(&str, &[&str]); 5] = [
    ("mangle", &["PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"]),
    ("nat", &["PREROUTING", "INPUT", "OUTPUT", "POSTROUTING"]),
    ("nat", &["PREROUTING", "OUTPUT", "POSTROUTING"]),
    ("filter", &["INPUT", "FORWARD", "OUTPUT"]),
    ("raw", &["PREROUTING", "OUTPUT"]),
];

/// A line outside any table, and the family that the comments before it name.
pub type Loose<'a> = (Line<'a>, Option<Family>);

/// Cuts `lines` into the listings of whole tables.
pub fn sections<'a>(mut lines: &[Loose<'a>]) -> Result<Vec<Section<'a>>> {
    let mut sections = Vec::new();
    while let Some(&(start, header)) = lines.first() {
        let (name, policies) = table(lines).ok_or_else(|| not_whole(start))?;
        let rules = lines[policies..].iter().take_while(|(line, _)| policy_of(line).is_none());
        let (own, rest) = lines.split_at(policies + rules.count());
        let own = own.iter().map(|&(line, _)| line).collect();
        sections.push(Section { name, start, lines: own, header, is_listing: true });
        lines = rest;
    }
    Ok(sections)
}

/// The table whose policies `lines` start with, and how many those are.
fn table(lines: &[Loose<'_>]) -> Option<(&'static str, usize)> {
    let given = Vec::from_iter(lines.iter().take(5).map_while(|(line, _)| policy_of(line)));
    let fits = |chains: &[&str]| {
        // Versions differ in the order, but all put PREROUTING first.
        given.get(..chains.len()).is_some_and(|given| {
            chains.iter().all(|chain| given.contains(chain)) && !given[1..].contains(&"PREROUTING")
        })
    };
    TABLES.iter().find(|(_, chains)| fits(chains)).map(|&(name, chains)| (name, chains.len()))
}

/// The chain whose policy `line` sets.
fn policy_of<'a>(line: &Line<'a>) -> Option<&'a str> {
    let mut words = line.text.split_ascii_whitespace();
    words.next().filter(|&word| matches!(word, "-P" | "--policy")).and(words.next())
}

fn not_whole(line: Line<'_>) -> Diagnostic {
    let message = "this line is outside a table, and does not start all that `iptables -S` prints";
    line.error(line.text, message).help(
        "`iptables-save` prints every table, with the policies and chains that are missing here",
    )
}

/// Refuses the `last` line of a file, which lacks its line feed, if it is a rule with no target.
pub fn refuse_cut_short(last: Line<'_>) -> Result<()> {
    let mut words = super::words::leading(last.text);
    let is_rule = words.next() == Some("-A");
    if is_rule && !words.any(|word| matches!(word, "-j" | "-g" | "--jump" | "--goto")) {
        return Err(last.error(last.text, "the file ends within this rule; it may be cut short"));
    }
    Ok(())
}
