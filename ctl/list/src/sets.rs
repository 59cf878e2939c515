//! Scripts that fill named sets: those of ipset, and the address lists of RouterOS.

use indexmap::IndexMap;
use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_input::source::{listed, quoted, Line, Source};
use tsfw_model::{Family, Range};

use crate::cells;
use crate::entries::Entries;
use crate::spelling::{self, Entry};
use crate::words::{self, Mark};

#[derive(Default)]
struct Set<'a> {
    /// The length of the prefix that each entry stands for.
    netmask: Option<u32>,
    members: Vec<(Line<'a>, &'a str, Entry)>,
    /// The last line that deleted each entry.
    deleted: IndexMap<(bool, Range), Line<'a>>,
}

type Sets<'a> = IndexMap<&'a str, Set<'a>>;

fn key(entry: Entry) -> (bool, Range) {
    (entry.network.family == Family::V4, entry.network.range)
}

/// The words of a command. Text in quotes stays in one piece, and a comment is left out.
fn split(text: &str) -> impl Iterator<Item = &str> {
    let (mut in_quotes, mut escaped) = (false, false);
    let is_gap = move |c: char| {
        in_quotes ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
        !in_quotes && (c.is_ascii_whitespace() || matches!(c, '{' | '}' | ';'))
    };
    text.split(is_gap).filter(|word| !word.is_empty()).take_while(|word| !word.starts_with('#'))
}

fn ipset_words(text: &str) -> impl Iterator<Item = &str> {
    let words = split(text).filter(|word| !matches!(*word, "-exist" | "--exist" | "-!" | "-q"));
    words.skip_while(|word| matches!(*word, "sudo" | "ipset")).map(|word| word.trim_matches('"'))
}

pub fn is_ipset(text: &str) -> bool {
    let mut words = ipset_words(text);
    text.starts_with(['a', 'c', 'f', 'i', 's', '-'])
        && match [words.next(), words.next(), words.next()] {
            [Some("add" | "-A"), _, Some(entry)] => entry.contains(['.', ':']),
            [Some("create" | "-N"), _, Some(kind)] => kind.contains(':') || kind.contains("hash"),
            [Some("flush"), Some(name), None] => !name.contains(','),
            _ => false,
        }
}

/// Runs the script, and reads what its sets hold in the end.
pub fn read_ipset(source: &Source, entries: &mut Entries<'_>) -> Result<()> {
    let mut sets = Sets::default();
    for line in source.lines() {
        match Vec::from_iter(ipset_words(line.text))[..] {
            ["create" | "-N", name, ref options @ ..] => {
                let option =
                    options.iter().skip_while(|it| it.trim_matches('-') != "netmask").nth(1);
                let netmask = option.and_then(|len| spelling::length(len));
                if let (Some(text), None) = (option, netmask) {
                    return Err(line.error(text, format!("{} is not a netmask", quoted(text))));
                }
                sets.entry(name).or_default().netmask = netmask;
            }
            // A set of sets adds nothing to what its members hold.
            ["add" | "-A", _, member, ..] if sets.contains_key(member) => {}
            ["add" | "-A", name, text, ref options @ ..] => {
                let set = sets.entry(name).or_default();
                let Some(mut entry) = set.entry(line, text, entries) else { continue };
                let is_flag =
                    |at: usize| options[at] == "nomatch" && !options[..at].ends_with(&["comment"]);
                entry.is_exception |= (0..options.len()).any(is_flag);
                set.members.push((line, text, entry));
            }
            ["del" | "-D", name, text] => {
                let set = sets.entry(name).or_default();
                let entry = set.entry(line, text, entries);
                set.deleted.extend(entry.map(|entry| (key(entry), line)));
            }
            ["swap" | "rename" | "-W" | "-E", a, b] => {
                let [first, second] =
                    [a, b].map(|name| std::mem::take(sets.entry(name).or_default()));
                sets.extend([(a, second), (b, first)]);
            }
            ["flush" | "destroy" | "-F" | "-X"] => sets.values_mut().for_each(Set::clear),
            ["flush" | "destroy" | "-F" | "-X", name] => sets.entry(name).or_default().clear(),
            ["COMMIT"] => {}
            ["add" | "-A", ..] => entries.refuse(line, line.text, "`add` lacks its address"),
            _ => read_bare(line, entries),
        }
    }
    add_sets(source, sets, entries)
}

/// A line that is no command, as where a script and a plain list were joined.
fn read_bare(line: Line<'_>, entries: &mut Entries<'_>) {
    let mut row = Vec::new();
    cells::split_loosely(line.text, &mut row);
    match row[..] {
        [] => {}
        [first, next, ..] if spelling::mask_length(next).is_some() => {
            entries.read(line, &format!("{first}/{next}"), Mark::None);
        }
        [_, next, ..] if spelling::network(next).is_some() => {
            entries.refuse(line, next, "among commands, a line can have only one address");
        }
        [first, next, ..] => entries.read(line, first, Mark::of(next)),
        [first] => entries.read(line, first, Mark::None),
    }
}

impl Set<'_> {
    /// Reads `text` as this set stores it.
    fn entry(&self, line: Line<'_>, text: &str, entries: &mut Entries<'_>) -> Option<Entry> {
        let mut entry = entries.parse(line, text)?;
        let (range, bits) = (entry.network.range, spelling::bits(entry.network.family));
        let widen = |address| Range::prefix(address, self.netmask.unwrap_or(bits).min(bits), bits);
        entry.network.range = Range::new(widen(range.low).low, widen(range.high).high);
        Some(entry)
    }

    fn clear(&mut self) {
        *self = Self { netmask: self.netmask, ..Self::default() };
    }

    /// Carries the deletions out. Each must name an entry as it was added.
    fn settle(&mut self, entries: &mut Entries<'_>) {
        let mut unmatched = self.deleted.clone();
        self.members.retain(|&(line, _, entry)| {
            unmatched.swap_remove(&key(entry));
            self.deleted.get(&key(entry)).is_none_or(|deletion| deletion.number < line.number)
        });
        for line in unmatched.into_values() {
            entries.refuse(line, line.text, "no line adds the entry that this one deletes");
        }
    }
}

pub fn is_routeros(text: &str) -> bool {
    let has = |start| split(text).any(|word| word.starts_with(start));
    text.starts_with(['/', ':', 'a'])
        && (text.starts_with('/') && text.contains("address-list")
            || has("list=") && has("address="))
}

/// Reads the `add` commands for address lists. An export has many other sections too.
pub fn read_routeros(source: &Source, entries: &mut Entries<'_>) -> Result<()> {
    let mut sets = Sets::default();
    let mut in_section = true;
    let mut lines = source.lines();
    while let Some(line) = lines.next() {
        let mut words = Vec::from_iter(split(line.text));
        let mut last = line;
        while let Some(next) = last.text.ends_with('\\').then(|| lines.next()).flatten() {
            words.extend(split(next.text));
            last = next;
        }
        if line.text.starts_with('/') {
            in_section = words.iter().any(|word| word.split('/').any(|it| it == "address-list"));
        }
        // An export breaks its lines after a space or after `=`.
        let value = |key: &str| {
            let at = words.iter().position(|word| word.starts_with(key))?;
            let value = &words[at][key.len()..];
            Some(if value == "\\" { words.get(at + 1)? } else { value }.trim_matches('"'))
        };
        let adds = words.iter().any(|word| word.rsplit('/').next() == Some("add"));
        if !adds && in_section && spelling::network(cells::word(line.text).0).is_some() {
            entries.refuse(line, line.text, "this is not a command of RouterOS");
        }
        if !adds || !in_section || value("disabled=").is_some_and(words::is_yes) {
            continue;
        }
        let text = value("address=").unwrap_or("");
        let member = entries.parse(line, text).map(|entry| (line, text, entry));
        sets.entry(value("list=").unwrap_or("")).or_default().members.extend(member);
    }
    add_sets(source, sets, entries)
}

/// Adds the sets that were picked, or else all, unless one of them seems to be an allow list.
fn add_sets(source: &Source, mut sets: Sets<'_>, entries: &mut Entries<'_>) -> Result<()> {
    let picks = entries.picks();
    if sets.keys().any(|name| picks.names(name)) {
        sets.retain(|name, _| picks.names(name));
    } else {
        sets.retain(|_, set| !set.members.is_empty());
        let names = listed(sets.keys().copied());
        let several = |what| {
            Diagnostic::new(format!("{} has the sets {names}, {what}", source.name))
                .help(format!("name those to read: {}", picks.flag("SET,...")))
        };
        let friendly = sets.keys().filter(|name| words::names_friends(name)).count();
        let ipv4 = sets.values().filter(|set| key(set.members[0].2).0).count();
        if 0 < friendly && friendly < sets.len() {
            return Err(several("and not all seem to be for the same purpose"));
        } else if ipv4 > 1 || sets.len() - ipv4 > 1 {
            entries.warn(several("which are all read as one list"));
        }
    }
    for set in sets.values_mut() {
        set.settle(entries);
        for &(line, text, entry) in &set.members {
            entries.add_marked(line, text, entry, Mark::None);
        }
    }
    Ok(())
}
