//! The files of `iptables-save`, `iptables -S`, their likes for IPv6, and `ipset save`.
//!
//! A file is cut into tables ([`dump`]), each of which gets its [`family`] and has its
//! commands run ([`table`]). A rule's [`words`] are sorted into clauses ([`options`]),
//! and each clause adds its meaning to the rule ([`builder`]) through its [`extension`].
//!
//! This crate is a part of `tsctl`. Its interface is not promised, and may change in any release.

mod basic;
mod builder;
mod conntrack;
mod dump;
mod extension;
mod family;
mod given;
mod headers;
mod ipset;
mod ipset_declaration;
mod left_out;
mod listing;
mod matches;
mod notices;
mod options;
mod routing;
mod rule;
mod section;
mod stateful;
mod surroundings;
mod table;
mod target;
mod template;
#[cfg(test)]
mod tests;
mod time;
mod transport;
mod ufw;
mod value;
mod words;

use rustc_hash::FxHashMap;
use tsfw_common::diagnostic::{Diagnostic, Origin, Result};
use tsfw_input::address;
use tsfw_input::reading::Reading;
use tsfw_input::source::{Line, Source};
use tsfw_model::{Family, Rule, Ruleset, SetId};

pub use self::builder::Scope;
use self::dump::Dump;
pub use self::ipset::is_command as is_ipset_command;
use self::ipset::Sets;
pub use self::ipset_declaration::IpsetDeclaration;
pub use self::notices::refuse_no_dump;
use self::section::Section;
use self::table::ParsedTable;

/// Reads one rule as [`Rule::text`] has it, without `-A CHAIN`.
///
/// Lists in `-s` and `-d` make one rule for each pair of addresses.
pub fn rule(text: &str, origin: &Origin, scope: Scope<'_>) -> Result<Vec<Rule>> {
    let line = Line { file: &origin.file, number: origin.line, text };
    rule::rules(words::Word::whole(line), &words::split(line)?, scope)
}

/// Adds the tables and sets of `sources` to `ruleset`. Lists will fill the sets called `listed`.
pub fn read(
    sources: &[Source],
    listed: &[&str],
    ruleset: &mut Ruleset,
    reading: &mut Reading,
) -> Result<()> {
    let mut dumps = Vec::new();
    for source in sources {
        let dump = Dump::split(source, &mut reading.warnings);
        dumps.extend(reading.attempt(dump)?);
    }
    let mut sets = read_sets(&dumps, reading)?;
    let mut ours = Vec::new();
    for dump in &dumps {
        let mut doubts = Vec::new();
        let before = ours.len();
        for (section, families) in dump.sections.iter().zip(family::of(dump, &sets, &mut doubts)) {
            if left_out::rewrites(section.name) {
                left_out::leave_out(section, reading);
            } else {
                ours.extend(families.iter().map(|&family| (section, family)));
            }
        }
        reading.warnings.extend(doubts.into_iter().filter(|_| ours.len() > before));
    }
    imply_sets(&mut sets, listed, &ours);

    let first = ruleset.sets.len();
    sets.finish(ruleset);
    let ids = (0..).zip(&ruleset.sets).skip(first);
    let ids: FxHashMap<_, SetId> = ids.map(|(id, set)| ((&*set.name, set.key[0]), id)).collect();
    let mut tables: Vec<ParsedTable<'_>> = Vec::new();
    for (section, family) in ours {
        let set = |name: &str| ids.get(&(name, address::fields(family)[0])).copied();
        let Some(table) = ParsedTable::read(section, family, &set, reading)? else { continue };
        if let Some(at) =
            tables.iter().position(|old| (old.name, old.family) == (table.name, family))
        {
            let warning = reading.attempt(repeated(&tables.remove(at), &table))?;
            reading.warnings.extend(warning);
        }
        tables.push(table);
    }
    let is_idle = !reading.has_failed() && tables.is_empty() && ruleset.chains.is_empty();
    if let Some(last) = sources.last().filter(|_| is_idle) {
        reading.warnings.push(nothing_filters(&last.name, !ids.is_empty()));
    }
    let first = ruleset.chains.len();
    tables.into_iter().try_for_each(|table| table.finish(ruleset))?;
    stateful::share_masks(&mut ruleset.chains[first..]);
    Ok(())
}

fn read_sets(dumps: &[Dump<'_>], reading: &mut Reading) -> Result<Sets> {
    let mut scripts: Vec<_> = dumps.iter().map(|dump| &dump.ipset).collect();
    // A file of bare `add` lines may be named before the one that creates its set.
    scripts.sort_by_key(|lines| lines.first().is_some_and(|line| line.text.starts_with("add")));
    let mut sets = Sets::default();
    for &line in scripts.into_iter().flatten() {
        reading.attempt(sets.run(line))?;
    }
    Ok(sets)
}

/// Declares the sets that rules use and that have entries, but no `create` line.
fn imply_sets(sets: &mut Sets, listed: &[&str], tables: &[(&Section<'_>, Family)]) {
    let names: Vec<_> =
        sets.undeclared().cloned().chain(listed.iter().map(|&name| name.into())).collect();
    for &(section, family) in tables.iter().filter(|_| !names.is_empty()) {
        for (line, option, word) in section.pairs() {
            let name = word.trim_matches('"');
            if matches!(option, "--match-set" | "--set") && names.iter().any(|known| known == name)
            {
                sets.imply(name, family, line.origin());
            }
        }
    }
}

/// Within a file the later table wins, as in iptables-restore. Between files that would hide a mistake.
fn repeated(old: &ParsedTable<'_>, new: &ParsedTable<'_>) -> Result<Diagnostic> {
    let table = format!("table `{}` for {}", new.name, value::family_name(new.family));
    let refusal = Diagnostic::new(format!("{table} is also at {}", old.origin)).at(&new.origin);
    if old.is_listing || new.is_listing {
        return Err(refusal.help(
            "`iptables -S` names neither its table nor its family: put `# ip6tables-save` before \
             the rules for IPv6, and use iptables-save for table `security`",
        ));
    }
    if old.origin.file == new.origin.file && old.origin.line < new.origin.line {
        return Ok(
            Diagnostic::new(format!("{table} replaces the one at {}", old.origin)).at(&new.origin)
        );
    }
    if old.is_part_of_ufw || new.is_part_of_ufw {
        return Err(refusal.help(ufw::HELP));
    }
    Err(refusal.help("if one file is for IPv6, put `# ip6tables-save` on its first line"))
}

fn nothing_filters(file: &str, has_sets: bool) -> Diagnostic {
    let warning = Diagnostic::new("no table filters packets").about(file);
    if has_sets {
        warning.help("give the rules that use the sets too, or drop their addresses with --block")
    } else {
        warning
    }
}
