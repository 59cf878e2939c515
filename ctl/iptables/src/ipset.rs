//! The output of `ipset save`, and scripts for `ipset restore`.
//!
//! ipset has one namespace for all tables. Its sets go into tables of their own,
//! `ip ipset` and `ip6 ipset`, which have no chains.

use std::time::Duration;

use indexmap::IndexMap;
use tsfw_common::diagnostic::{Origin, Result};
use tsfw_input::address::{self, Network};
use tsfw_input::source::Line;
use tsfw_model::{Element, Family, Flush, Range, Ranges, Ruleset, Set, Syntax, Table};

use super::ipset_declaration::{IpsetDeclaration, Kind, MAX_TIMEOUT};
use super::value;
use super::words::{self, Word};

/// The name of the tables that hold the sets.
const TABLE: &str = "ipset";

/// Whether `line` is one of ipset's, and not of nftables, which has the same verbs.
pub fn is_command(line: &str) -> bool {
    const NFT_OBJECTS: [&str; 4] = ["ruleset", "tables", "ip", "ip6"];
    let mut words = words::leading(line).filter(|word| !is_flag(word));
    match [words.next(), words.next(), words.next()] {
        [Some("create" | "-N"), _, Some(kind)] => kind.contains(':') || kind.ends_with("hash"),
        [Some("add" | "del" | "-A" | "-D"), _, Some(entry)] => {
            address::starts_with_host(entry.trim_start_matches('"'))
        }
        [Some("flush" | "destroy"), Some(name), None] => {
            !NFT_OBJECTS.contains(&name.trim_end_matches(';'))
        }
        _ => false,
    }
}

fn is_flag(word: &str) -> bool {
    matches!(word, "-exist" | "--exist" | "-!")
}

/// Sets by name. A name that only `add` lines or a list bring may have a set of each family.
///
/// Beside them are the names that were flushed, swapped or destroyed; `None` stands for all.
#[derive(Default)]
pub struct Sets(IndexMap<String, ParsedSet>, Vec<Option<String>>);

struct ParsedSet {
    origin: Origin,
    /// `None` until a `create` line says so.
    declared: Option<IpsetDeclaration>,
    members: [Option<Members>; 2],
    /// Whether its `create` line was refused. It is there only for rules to name.
    is_refused: bool,
}

#[derive(Default)]
struct Members {
    elements: Vec<Element>,
    /// The entries that say `nomatch`.
    exceptions: Vec<Range>,
}

impl ParsedSet {
    fn new(origin: Origin) -> Self {
        Self { origin, declared: None, members: [None, None], is_refused: false }
    }

    /// Its declaration as a set of `family`.
    fn declaration(&self, family: Family) -> IpsetDeclaration {
        self.declared.unwrap_or(IpsetDeclaration::implied(family))
    }

    fn of(&mut self, family: Family) -> &mut Members {
        self.members[family as usize].get_or_insert_default()
    }

    fn clear(&mut self) {
        self.members.iter_mut().flatten().for_each(|members| *members = Members::default());
    }

    /// Reads an entry as this set stores it.
    fn entry(&self, word: Word<'_>) -> Result<(Family, Range)> {
        let Network { family, range, .. } =
            Network::parse(&word.text()).map_err(|why| word.error(why))?;
        if let Some(own) = self.declared.map(|it| it.family).filter(|&own| own != family) {
            return Err(value::wrong_family(word, own));
        }
        Ok((family, self.declaration(family).widen(range)))
    }
}

impl Sets {
    /// Does what `line` says.
    pub fn run(&mut self, line: Line<'_>) -> Result<()> {
        let mut words = words::split(line)?;
        words.retain(|word| !is_flag(word.raw));
        let Some((&command, arguments)) = words.split_first() else { return Ok(()) };
        match (command.raw, arguments) {
            ("create" | "-N", &[name, kind, ref options @ ..]) => {
                self.create(name, kind, options).inspect_err(|_| self.stand_in(name))
            }
            ("add" | "-A", &[name, entry, ref options @ ..]) => self.add(name, entry, options),
            ("del" | "-D", &[name, entry]) => self.delete(name, entry),
            ("swap", &[a, b]) => {
                self.1.extend([a, b].map(|name| Some(name.text().into())));
                let (a, b) = (self.index(a)?, self.index(b)?);
                if let Ok([(_, a), (_, b)]) = self.0.get_disjoint_indices_mut([a, b]) {
                    std::mem::swap(a, b);
                }
                Ok(())
            }
            ("flush" | "destroy", [] | [_]) => {
                self.1.push(arguments.first().map(|name| name.text().into()));
                let named = |name: &str| arguments.iter().all(|word| word.text() == name);
                self.0.iter_mut().filter(|(name, _)| named(name)).for_each(|(_, set)| set.clear());
                self.0.retain(|name, _| command.raw == "flush" || !named(name));
                Ok(())
            }
            ("COMMIT", []) => Ok(()),
            ("create" | "add" | "del" | "swap", _) => {
                Err(command.error("the line is incomplete; the file may be cut short"))
            }
            _ => Err(command.is_not("a supported command of ipset, or within a `*table`")),
        }
    }

    /// Makes up for a set that was refused, so that its uses are not refused as well.
    fn stand_in(&mut self, name: Word<'_>) {
        let set = self.named(&name.text(), || name.origin());
        set.is_refused = true;
        set.members = Family::ALL.map(|_| Some(Members::default()));
    }

    fn index(&self, name: Word<'_>) -> Result<usize> {
        self.0.get_index_of(&*name.text()).ok_or_else(|| name.is_not("a set"))
    }

    fn create(&mut self, name: Word<'_>, kind: Word<'_>, options: &[Word<'_>]) -> Result<()> {
        let declared = IpsetDeclaration::parse(kind, options)?;
        let mut set = ParsedSet { declared: Some(declared), ..ParsedSet::new(name.origin()) };
        set.of(declared.family);
        let known = self.0.entry(name.text().into()).or_insert(set);
        let conflict = || name.error(format!("the set has another type at {}", known.origin));
        (known.declared == Some(declared)).then_some(()).ok_or_else(conflict)
    }

    fn add(&mut self, name: Word<'_>, entry: Word<'_>, options: &[Word<'_>]) -> Result<()> {
        let set = self.named(&name.text(), || name.origin());
        if set.is_refused {
            return Ok(());
        }
        let (family, range) = set.entry(entry)?;
        let mut element =
            Element { key: [range].into(), origin: entry.origin(), ..Element::default() };
        let IpsetDeclaration { kind, mut timeout, .. } = set.declaration(family);
        let mut nomatch = None;
        let mut options = options.iter().copied();
        while let Some(option) = options.next() {
            let mut value = || options.next().ok_or_else(|| option.is_not("followed by its value"));
            match option.raw {
                "timeout" => timeout = Some(value::number(value()?, MAX_TIMEOUT)?),
                "comment" => element.comment = Some(value()?.text().into()),
                "nomatch" if kind == Kind::HashNet => nomatch = Some(option),
                "packets" | "bytes" | "skbmark" | "skbprio" | "skbqueue" => _ = value()?,
                _ => return Err(option.unsupported("option")),
            }
        }
        element.expires = timeout
            .filter(|&seconds| seconds != 0)
            .map(|seconds| Duration::from_secs(seconds.into()));
        match nomatch {
            Some(at) if element.expires.is_some() => return Err(at.unsupported("a timeout with")),
            Some(_) => set.of(family).exceptions.extend(range.prefixes()),
            None => set.of(family).elements.push(element),
        }
        Ok(())
    }

    fn delete(&mut self, name: Word<'_>, entry: Word<'_>) -> Result<()> {
        let index = self.index(name)?;
        let set = &mut self.0[index];
        if set.is_refused {
            return Ok(());
        }
        let (family, range) = set.entry(entry)?;
        // However a range was written, `hash:ip` stores its addresses and `hash:net` its prefixes.
        let by_address = set.declaration(family).kind == Kind::HashIp;
        let prefixes = Vec::from_iter(range.prefixes());
        let members = set.of(family);
        members.exceptions.retain(|exception| !prefixes.contains(exception));
        let overlaps =
            |it: &mut Element| it.key[0].low <= range.high && range.low <= it.key[0].high;
        for element in Vec::from_iter(members.elements.extract_if(.., overlaps)) {
            let stored = element.key[0].prefixes().filter(|prefix| prefixes.contains(prefix));
            let holes = if by_address { range.into() } else { stored.collect() };
            members.elements.extend(without(&element, element.key[0], holes));
        }
        Ok(())
    }

    fn named(&mut self, name: &str, origin: impl FnOnce() -> Origin) -> &mut ParsedSet {
        let known = self.0.get_index_of(name);
        let index =
            known.unwrap_or_else(|| self.0.insert_full(name.into(), ParsedSet::new(origin())).0);
        &mut self.0[index]
    }

    /// Makes sure of a set for a rule at `origin`, unless a `create` line gave it another family.
    pub fn imply(&mut self, name: &str, family: Family, origin: Origin) {
        let set = self.named(name, || origin);
        if set.declared.is_none() {
            set.of(family);
        }
    }

    /// The names of the sets that no `create` line declared.
    pub fn undeclared(&self) -> impl Iterator<Item = &String> {
        self.0.iter().filter(|(_, set)| set.declared.is_none()).map(|(name, _)| name)
    }

    /// The family that a `create` line gave the set.
    pub fn family(&self, name: &str) -> Option<Family> {
        Some(self.0.get(name)?.declared?.family)
    }

    /// Adds the sets, and their tables, to `ruleset`.
    pub fn finish(mut self, ruleset: &mut Ruleset) {
        let flush = |set| Flush { family: None, table: Some(TABLE.into()), set };
        ruleset.flushes.extend(self.1.into_iter().map(flush));
        for family in Family::ALL {
            let (table, before) = (ruleset.tables.len(), ruleset.sets.len());
            for (name, set) in &mut self.0 {
                let Some(members) = set.members[family as usize].take() else { continue };
                let declaration = set.declaration(family);
                ruleset.sets.push(Set {
                    table,
                    name: name.clone(),
                    key: vec![declaration.key()],
                    data: Vec::new(),
                    options: declaration.options(),
                    declaration: declaration.to_string(),
                    elements: members.resolve(),
                    origin: set.origin.clone(),
                });
            }
            if ruleset.sets.len() > before {
                let family = value::table_family(family);
                ruleset.tables.push(Table { family, name: TABLE.into(), syntax: Syntax::Iptables });
            }
        }
    }
}

impl Members {
    /// The narrowest entry decides, so each network loses the exceptions that lie within it.
    fn resolve(self) -> Vec<Element> {
        let Self { elements, mut exceptions } = self;
        if exceptions.is_empty() {
            return elements;
        }
        exceptions.sort_unstable();
        let mut pieces = Vec::new();
        for element in elements {
            for prefix in element.key[0].prefixes() {
                let from = exceptions.partition_point(|hole| hole.low < prefix.low);
                let starting = exceptions[from..].iter().take_while(|hole| hole.low <= prefix.high);
                let holes = starting.filter(|hole| hole.high <= prefix.high).copied().collect();
                pieces.extend(without(&element, prefix, holes));
            }
        }
        pieces
    }
}

/// Copies of `element` for what `holes` leave of `range`.
fn without(element: &Element, range: Range, holes: Ranges) -> Vec<Element> {
    let rest = holes.complement(Range::new(0, u128::MAX)).intersection(&range.into());
    rest.iter().map(|&piece| Element { key: [piece].into(), ..element.clone() }).collect()
}
