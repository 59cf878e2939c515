//! Reads rows of cells, once it is known what their columns mean.

use tsfw_input::address::Network;
use tsfw_input::source::{quoted, Line};
use tsfw_model::Family;

use crate::entries::Entries;
use crate::spelling::{self, Entry};
use crate::titles::Titles;
use crate::words::{self, Mark};

/// The most columns that are told apart.
pub const MAX: usize = 256;

#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub line: Line<'a>,
    pub cells: &'a [&'a str],
    /// Whether the cells are mere words, and so may be those of a sentence.
    pub is_loose: bool,
}

impl<'a> Row<'a> {
    pub fn cell(&self, column: usize) -> &'a str {
        self.cells.get(column).copied().unwrap_or("")
    }

    fn addresses(&self) -> usize {
        let unmasked = self.cells.iter().filter(|cell| spelling::mask_length(cell).is_none());
        unmasked.filter_map(|cell| spelling::network(cell)).count()
    }

    /// What the row says should become of its entry. Inside a remark, `allow` is just a word.
    pub fn mark(&self) -> Mark {
        let is_remark =
            self.is_loose && self.cells.len() > 2 && spelling::network(self.cell(0)).is_some();
        let cells = self.cells.iter().take_while(|cell| !cell.starts_with('#'));
        let counts = |&(at, cell): &(usize, &&str)| {
            let is = |word: &str| cell.eq_ignore_ascii_case(word);
            !is_remark
                || is("nomatch")
                || at == 1 && ["allow", "whitelist", "except"].into_iter().any(is)
        };
        let mut marks = cells.enumerate().filter(counts).map(|(_, cell)| Mark::of(cell));
        marks.find(|&mark| mark != Mark::None).unwrap_or_default()
    }
}

/// A table, which can be gone through more than once.
pub trait Rows {
    /// Hands `visit` every row that is not empty, or only some from all over the table.
    fn visit(&self, only_sample: bool, visit: &mut dyn FnMut(Row<'_>));
}

/// How some columns make an entry. They are counted from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// The column has whole entries.
    Whole(usize),
    /// A first and a last address.
    Range(usize, usize),
    /// An address and a prefix length.
    Prefix(usize, usize),
    /// A first address and a number of addresses.
    Count(usize, usize),
}

impl Reading {
    /// What a `--pick` such as `2`, `start-end`, `1/2` or `1+2` means under these `titles`.
    pub fn parse(part: &str, titles: &Titles<'_>) -> Option<Self> {
        let column = |name: &str| {
            let titled = titles.names.iter().position(|title| title.eq_ignore_ascii_case(name));
            titled.or_else(|| name.parse::<usize>().ok()?.checked_sub(1))
        };
        let mut pairs = part.match_indices(['-', '/', '+']).filter_map(|(at, sign)| {
            let (a, b) = (column(&part[..at])?, column(&part[at + 1..])?);
            Some(match sign {
                "-" => Self::Range(a, b),
                "/" => Self::Prefix(a, b),
                _ => Self::Count(a, b),
            })
        });
        column(part).map(Self::Whole).or_else(|| pairs.next())
    }

    /// The column of its address, and the one that says how far the entry reaches.
    fn columns(self) -> (usize, Option<usize>) {
        match self {
            Self::Whole(a) => (a, None),
            Self::Range(a, b) | Self::Prefix(a, b) | Self::Count(a, b) => (a, Some(b)),
        }
    }
}

/// Where the entries of a table are.
pub enum Layout {
    Columns {
        readings: Vec<Reading>,
        /// Whether an address may be written as one number.
        decimal: bool,
    },
    /// Each row starts with any number of entries.
    Runs,
}

impl From<Reading> for Layout {
    fn from(reading: Reading) -> Self {
        Self::Columns { readings: vec![reading], decimal: false }
    }
}

pub fn read(rows: &dyn Rows, layout: &Layout, titles: &Titles<'_>, entries: &mut Entries<'_>) {
    // A column such as `isWhitelisted` marks the rows in which it says yes.
    let exempting = (0..titles.names.len()).filter(|&at| words::names_friends(titles.names[at]));
    let exempting = Vec::from_iter(exempting);
    rows.visit(false, &mut |row| {
        let is_exempt = exempting.iter().any(|&column| words::is_yes(row.cell(column)));
        let mark = if is_exempt { Mark::Allow } else { row.mark() };
        if mark == Mark::Except && row.is_loose && row.addresses() > 1 {
            return entries.refuse(row.line, row.line.text, "an exception needs a line of its own");
        }
        match layout {
            Layout::Columns { readings, decimal } => {
                let filled = readings.iter().filter(|it| !row.cell(it.columns().0).is_empty());
                let mut filled = filled.peekable();
                // JSON, whose rows have no text, may have records of other kinds among the entries.
                let is_expected = || {
                    !row.line.text.is_empty() || entries.picks().is_empty() && row.addresses() > 0
                };
                if filled.peek().is_none() && is_expected() {
                    entries.refuse(row.line, row.line.text, "this row has no address in its place");
                }
                for &reading in filled {
                    if let Some((text, entry)) = entry(row, reading, *decimal, entries) {
                        entries.add_marked(row.line, text, entry, mark);
                    }
                }
            }
            Layout::Runs => {
                let cells = row.cells.iter().filter(|cell| !cell.is_empty()).enumerate();
                let is_entry = |cell: &str| cell.contains('.') && spelling::resembles_address(cell);
                let run = cells.take_while(|&(at, cell)| {
                    at == 0 || is_entry(cell) || spelling::network(cell).is_some()
                });
                for (_, cell) in run {
                    match spelling::mask_length(cell) {
                        Some(..32) => {
                            entries.refuse(row.line, cell, "a mask among entries is unclear")
                        }
                        _ => entries.read(row.line, cell, mark),
                    }
                }
            }
        }
    });
}

/// The entry that `reading` finds in `row`, and its first cell. If there is none, notes why.
fn entry<'a>(
    row: Row<'a>,
    reading: Reading,
    decimal: bool,
    entries: &mut Entries<'_>,
) -> Option<(&'a str, Entry)> {
    let (mut column, second) = reading.columns();
    // Some rows of a list may have a word such as `except` before their address.
    if Mark::of(row.cell(column)) != Mark::None && spelling::network(row.cell(column + 1)).is_some()
    {
        column += 1;
    }
    let address = |text, entries: &mut Entries<'_>| {
        let number = decimal.then(|| spelling::decimal(text)).flatten();
        number.map(Entry::from).or_else(|| entries.parse(row.line, text))
    };
    let (text, extent) = (row.cell(column), row.cell(second.unwrap_or(column + 1)));
    let entry = address(text, entries)?;
    let first = entry.network;
    if extent.is_empty() && second.is_some() && spelling::is_host(first) {
        entries.note_lone(row.line, text);
    }
    if extent.is_empty() || !spelling::is_host(first) {
        return Some((text, entry));
    }
    let (network, expected) = match reading {
        Reading::Whole(_) => {
            let len = spelling::mask_length(extent).filter(|_| first.family == Family::V4);
            (len.map_or(Some(first), |len| spelling::with_length(first, len)), "a netmask")
        }
        Reading::Range(..) => {
            let last = address(extent, entries)?.network;
            // A small number may start a range of IPv6 addresses too.
            let family =
                if decimal && last.family == Family::V6 { last.family } else { first.family };
            let range = spelling::with_last(Network { family, ..first }, last);
            (range.map(|it| if decimal { it.unmapped() } else { it }), "the end of this range")
        }
        Reading::Prefix(..) => {
            let len = spelling::length(extent);
            (len.and_then(|len| spelling::with_length(first, len)), "a prefix length")
        }
        Reading::Count(..) => {
            let count = extent.parse().ok();
            (count.and_then(|count| spelling::with_count(first, count)), "a number of addresses")
        }
    };
    if network.is_none() {
        entries.refuse(row.line, extent, format!("{} cannot be {expected}", quoted(extent)));
    }
    Some((text, Entry { network: network?, ..entry }))
}
