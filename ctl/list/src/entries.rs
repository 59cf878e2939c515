//! Gathers the entries of one file, whatever its shape, and the flaws in them.

use std::cell::OnceCell;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_input::address::Network;
use tsfw_input::source::{quoted, Line, Source, MAX_ENTRIES};
use tsfw_model::{Element, Family, Range, Ranges};

use crate::list::{too_many_entries, List};
use crate::options::{ListOptions, Purpose};
use crate::pick::Picks;
use crate::spelling::{self, Entry};
use crate::words::{self, Mark};

pub struct Entries<'a> {
    source: &'a Source,
    options: ListOptions<'a>,
    list: List,
    /// The prefixes that the file takes out of its wider entries, by family.
    exceptions: [Vec<Range>; 2],
    /// Whether all addresses of the file have three digits to an octet.
    is_padded: OnceCell<bool>,
    /// Whether an invalid line has an address in it, heads exceptions, or is where the file was cut.
    skipping_misleads: bool,
    invalid: Tally,
    widened: Tally,
    mapped: Tally,
    lone: Tally,
    with_port: Tally,
    excepted: Tally,
    allowed: Tally,
    has_denied: bool,
    remarks: Vec<Diagnostic>,
}

impl<'a> Entries<'a> {
    pub fn new(source: &'a Source, options: ListOptions<'a>) -> Self {
        Self {
            source,
            options,
            list: List::default(),
            exceptions: Default::default(),
            is_padded: OnceCell::new(),
            skipping_misleads: false,
            invalid: Tally::default(),
            widened: Tally::default(),
            mapped: Tally::default(),
            lone: Tally::default(),
            with_port: Tally::default(),
            excepted: Tally::default(),
            allowed: Tally::default(),
            has_denied: false,
            remarks: Vec::new(),
        }
    }

    pub fn options(&self) -> ListOptions<'a> {
        self.options
    }

    pub fn picks(&self) -> &'a Picks {
        self.options.picks
    }

    /// Forgets all that was gathered, so that the file can be read in another way.
    pub fn clear(&mut self) {
        *self = Self::new(self.source, self.options);
    }

    pub fn warn(&mut self, warning: Diagnostic) {
        self.remarks.push(warning);
    }

    /// Notes that `part` of `line` cannot be read.
    pub fn refuse(&mut self, line: Line<'_>, part: &str, why: impl Into<String>) {
        let end = |text: &str| text.as_bytes().as_ptr_range().end;
        self.skipping_misleads = self.skipping_misleads
            || spelling::occurs_in(line.text)
            || words::names_friends(line.text)
            || end(line.text) == end(&self.source.text) && spelling::resembles_address(line.text);
        self.invalid.note(|| error(line, part, why));
    }

    /// Notes that the address `text` lacks the end or the length that other rows have.
    pub fn note_lone(&mut self, line: Line<'_>, text: &str) {
        let why = "has no end or length beside it, and stands for one address";
        self.lone.note(|| error(line, text, format!("{} {why}", quoted(text))));
    }

    /// Reads the entry `text`. If it is none, notes that.
    pub fn parse(&mut self, line: Line<'_>, text: &str) -> Option<Entry> {
        let parsed = match spelling::parse(text) {
            // Among ordinary addresses, one with leading zeros may be meant as octal.
            Ok(entry) if entry.is_padded && !self.is_padded() => {
                Network::parse(text).map(Into::into)
            }
            Err(_) if text.is_empty() => Err("the address is missing".into()),
            parsed => parsed,
        };
        let entry = parsed.map_err(|why| self.refuse(line, text, why)).ok()?;
        if entry.has_port && self.options.purpose != Purpose::Block {
            let why = "stands for its address, on every port";
            self.with_port.note(|| error(line, text, format!("{} {why}", quoted(text))));
        }
        Some(entry)
    }

    fn is_padded(&self) -> bool {
        let mut quads = self.source.lines().filter_map(|line| spelling::first_quad(line.text));
        *self.is_padded.get_or_init(|| quads.all(|quad| quad.len() == 15))
    }

    /// Reads and adds the entry `text`.
    pub fn read(&mut self, line: Line<'_>, text: &str, mark: Mark) {
        if let Some(entry) = self.parse(line, text) {
            self.add_marked(line, text, entry, mark);
        }
    }

    /// Adds `entry`, as an exception if its row's `mark` goes against the list's purpose.
    pub fn add_marked(&mut self, line: Line<'_>, text: &str, entry: Entry, mark: Mark) {
        let mark = if entry.is_exception { Mark::Except } else { mark };
        match (mark, self.options.purpose) {
            (Mark::Except, _) | (Mark::Allow, Purpose::Block) | (Mark::Deny, Purpose::Allow) => {
                let Network { family, range, .. } = entry.network.unmapped();
                self.exceptions[family as usize].extend(range.prefixes());
                let why = "is marked as an exception, and is no part of the list";
                return self.excepted.note(|| error(line, text, format!("{} {why}", quoted(text))));
            }
            (Mark::Allow, Purpose::Set) => self
                .allowed
                .note(|| error(line, text, "this entry is to be allowed, and others to be denied")),
            (Mark::Deny, Purpose::Set) => self.has_denied = true,
            _ => {}
        }
        self.add(line, text, entry.network);
    }

    /// Adds `network`, which `text` spells.
    #[inline]
    pub fn add(&mut self, line: Line<'_>, text: &str, network: Network) {
        if network.has_host_bits && !self.may_widen(line, text, network) {
            return;
        }
        let Network { family, range, .. } = match network.family {
            Family::V4 => network,
            Family::V6 => self.unmap(line, text, network),
        };
        let elements = &mut self.list.0[family as usize];
        // One entry too many is enough for `finish` to refuse the file.
        if elements.len() <= MAX_ENTRIES {
            elements.push(Element {
                provenance: Default::default(),
                key: [range].into(),
                verdict: Default::default(),
                data: Default::default(),
                expires: None,
                comment: None,
                origin: line.origin(),
            });
        }
    }

    /// Whether an address inside a network may stand for all of it. With a tiny length it may
    /// not: `203.0.113.0/2` is a `/24` that lost a digit, and not a quarter of the internet.
    #[cold]
    fn may_widen(&mut self, line: Line<'_>, text: &str, network: Network) -> bool {
        let len =
            spelling::bits(network.family) - (network.range.high - network.range.low).count_ones();
        let flaw = format!("{} has bits set beyond its prefix", quoted(text));
        if len < if network.family == Family::V4 { 8 } else { 16 } {
            let why = format!("{flaw}, and a length of only {len}; the file may be cut short");
            self.refuse(line, text, why);
            return false;
        }
        self.widened
            .note(|| error(line, text, format!("{flaw}, and stands for the whole network")));
        true
    }

    /// Servers log IPv4 clients as `::ffff:192.0.2.1`, so that means the IPv4 address.
    /// But lists of IPv6 bogons have `::ffff:0:0/96`, which does not mean all of IPv4.
    fn unmap(&mut self, line: Line<'_>, text: &str, network: Network) -> Network {
        let unmapped = network.unmapped();
        let is_vast =
            network.range.is_prefix() && network.range.high - network.range.low >= 1 << 24;
        if unmapped.family == Family::V6 || !is_vast {
            return unmapped;
        }
        if !unmapped.is_everything() {
            let why = "is read as IPv6; write it as IPv4 if that is meant";
            self.mapped.note(|| error(line, text, format!("{} {why}", quoted(text))));
        }
        network
    }

    /// The list, unless the file is to be refused.
    pub fn finish(mut self, warnings: &mut Vec<Diagnostic>) -> Result<List> {
        let (name, tolerance) = (&self.source.name, self.options.tolerance);
        let skipped = self.invalid.count;
        if let Some(first) = self.invalid.first.take() {
            if !tolerance.skip_invalid || self.list.len() == 0 && !tolerance.allow_empty {
                return Err(first.help(self.advice()));
            }
            let lines = if skipped == 1 { "line" } else { "lines, starting with" };
            warnings.push(Diagnostic::new(format!("skipped {skipped} invalid {lines}: {first}")));
        }
        if let Some(allowed) = self.allowed.first.filter(|_| self.has_denied) {
            return Err(allowed.help("a set cannot hold both kinds; split the file"));
        }
        for (elements, exceptions) in self.list.0.iter_mut().zip(self.exceptions) {
            take_out(elements, exceptions).ok_or_else(|| too_many_entries(name))?;
        }
        if self.list.len() == 0 && !tolerance.allow_empty {
            return Err(match self.excepted.first {
                Some(exception) => exception
                    .help("that leaves no entries; what is to get through belongs with --allow"),
                None => Diagnostic::new(format!("{name} has no entries"))
                    .help("if that is no failed download, use --allow-empty"),
            });
        }
        let tallies = [self.widened, self.mapped, self.lone, self.with_port, self.excepted];
        warnings.extend(self.remarks);
        warnings.extend(tallies.into_iter().filter_map(Tally::warning));
        Ok(self.list)
    }

    /// What to do about the invalid lines. Skipping them is offered only if that loses little.
    fn advice(&self) -> String {
        let (invalid, valid) = (self.invalid.count, self.list.len());
        let share = format!("{invalid} of {} entries cannot be read", invalid + valid);
        if valid == 0 {
            "nothing in the file can be read as an entry; is it the list that you meant?".into()
        } else if invalid > valid {
            format!("{share}; is this a list of addresses?")
        } else if self.skipping_misleads {
            format!("{share}; correct the file, or fetch it again")
        } else {
            format!("{share}; --skip-invalid loads the others")
        }
    }
}

/// A diagnostic about `part`. It quotes the whole line if `part` is a slice of that.
#[cold]
pub fn error(line: Line<'_>, part: &str, message: impl Into<String>) -> Diagnostic {
    let is_slice = line.text.as_bytes().as_ptr_range().contains(&part.as_ptr());
    match (is_slice, part) {
        (true, _) => line.error(part, message),
        (false, "") => line.error(line.text, message),
        (false, _) => Line { text: part, ..line }.error(part, message),
    }
}

/// Cuts `exceptions` out of the entries that hold them. As in ipset, the narrowest prefix decides.
///
/// Returns `None` if that makes too many pieces.
fn take_out(elements: &mut Vec<Element>, mut exceptions: Vec<Range>) -> Option<()> {
    if exceptions.is_empty() {
        return Some(());
    }
    exceptions.sort_unstable();
    exceptions.dedup();
    let mut room = MAX_ENTRIES;
    for element in std::mem::take(elements) {
        let mut holes = Vec::new();
        for prefix in element.key[0].prefixes() {
            let from = exceptions.partition_point(|hole| hole.low < prefix.low);
            let starting = exceptions[from..].iter().take_while(|hole| hole.low <= prefix.high);
            holes.extend(starting.filter(|hole| hole.high <= prefix.high));
        }
        room = room.checked_sub(1 + holes.len())?;
        let pieces = holes.into_iter().collect::<Ranges>().complement(element.key[0]);
        let piece = |&range| Element { key: [range].into(), ..element.clone() };
        elements.extend(pieces.iter().map(piece));
    }
    Some(())
}

/// Lines with the same flaw, which make one warning however many they are.
#[derive(Default)]
struct Tally {
    first: Option<Diagnostic>,
    count: usize,
}

impl Tally {
    fn note(&mut self, flaw: impl FnOnce() -> Diagnostic) {
        self.first.get_or_insert_with(flaw);
        self.count += 1;
    }

    fn warning(self) -> Option<Diagnostic> {
        let first = self.first?;
        Some(match self.count {
            1 => first,
            count => first.help(format!("{count} lines of this list are like that")),
        })
    }
}
