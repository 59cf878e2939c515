//! Counts what speaks for each reading of a table's columns, over all its rows.

use tsfw_common::diagnostic::{Diagnostic, Origin};
use tsfw_input::address::Network;
use tsfw_input::source::quoted;
use tsfw_model::{Family, Range};

use crate::columns::{self, Row, Rows};
use crate::spelling::{self, is_host};
use crate::words::Mark;

/// How a cell is read as an address.
pub type Parser = fn(&str) -> Option<Network>;

/// What the rows have beside the addresses of one column, the main one.
#[derive(Default)]
pub struct Evidence {
    /// Rows with an address in the main column.
    pub rows: usize,
    /// Those of them where that is a network.
    pub networks: usize,
    /// Whether some row has a word such as `deny`.
    pub has_verdict: bool,
    /// Whether some row is split into cells by a delimiter.
    pub is_delimited: bool,
    /// The fewest and the most addresses that a row starts with.
    pub runs: Option<(usize, usize)>,
    /// Whether other text follows several addresses somewhere.
    pub has_remarks: bool,
    pub columns: Vec<Column>,
}

/// How the cells of another column relate to the main one's.
#[derive(Default)]
pub struct Column {
    /// The first cell that was counted, for a message to point at.
    pub example: Option<Example>,

    /// Other addresses of the same family.
    pub rivals: usize,
    /// Rivals that are networks, and those among these that hold the main address.
    pub networks: usize,
    pub enclosing: usize,
    /// Rivals that are the same as in the row before.
    pub repeated: usize,
    /// Rivals that could end a range from the main address.
    pub ends: usize,
    /// Ends of ranges that start and stop at round numbers, as networks do.
    pub round: usize,
    /// Ends of ranges that are small, and come after the row before.
    pub orderly: usize,
    /// Addresses where the main column has none, or one of the other family.
    pub complements: usize,
    /// Whether one of those is a single address, which may start a network.
    pub has_lone_host: bool,

    pub numbers: usize,
    /// Those of them that are written as netmasks.
    pub masks: usize,
    /// Numbers that could be prefix lengths.
    pub lengths: usize,
    /// Lengths of networks that start at the main address.
    pub aligned: usize,
    /// Those of them that leave at least three bits to the hosts, which is seldom chance.
    pub telling: usize,
    /// The bits that the aligned lengths leave to the hosts, in all.
    pub host_bits: usize,
    /// Numbers that could be the size of a network that starts at the main address.
    pub sizes: usize,

    previous: Option<Range>,
}

/// A cell, and where it is.
pub struct Example {
    origin: Origin,
    cell: String,
}

impl Example {
    pub fn error(&self, message: String) -> Diagnostic {
        Diagnostic::new(format!("{message} (here {})", quoted(&self.cell))).at(&self.origin)
    }
}

impl Evidence {
    pub fn gather(rows: &dyn Rows, main: usize, parse: Parser) -> Self {
        let mut evidence = Self::default();
        rows.visit(false, &mut |row| evidence.add(row, main, parse));
        evidence
    }

    fn add(&mut self, row: Row<'_>, main: usize, parse: Parser) {
        let own = parse(row.cell(main));
        if own.is_none() && !row.cell(main).is_empty() {
            return;
        }
        self.rows += usize::from(own.is_some());
        self.networks += usize::from(own.is_some_and(|own| !is_host(own)));
        self.has_verdict = self.has_verdict || row.mark() != Mark::None;
        self.is_delimited |= !row.is_loose;
        let width = row.cells.len().min(columns::MAX);
        self.columns.resize_with(width.max(self.columns.len()), Column::default);

        let (mut run, mut in_run) = (0, true);
        let cells = row.cells.iter().take_while(|cell| own.is_none() || !cell.starts_with("# "));
        for (at, (column, &cell)) in self.columns.iter_mut().zip(cells).enumerate() {
            let is_address = match at == main {
                true => own.is_some(),
                false => column.add(row, cell, own, parse),
            };
            in_run &= is_address || cell.is_empty();
            run += usize::from(in_run && is_address);
        }
        self.has_remarks |= run > 1 && !in_run;
        let (fewest, most) = self.runs.unwrap_or((run, run));
        self.runs = Some((fewest.min(run), most.max(run)));
    }
}

impl Column {
    /// Counts `cell`, which stands beside the address `own`. Returns whether it is an address too.
    fn add(&mut self, row: Row<'_>, cell: &str, own: Option<Network>, parse: Parser) -> bool {
        let other = parse(cell).filter(|_| spelling::mask_length(cell).is_none());
        match (own, other, spelling::length(cell)) {
            (Some(own), Some(other), _) if own == other => return true,
            (Some(own), Some(other), _) if own.family == other.family => self.add_rival(own, other),
            (_, Some(other), _) => {
                self.complements += 1;
                self.has_lone_host |= is_host(other);
            }
            (Some(own), None, Some(number)) if is_host(own) => {
                self.masks += usize::from(spelling::mask_length(cell).is_some());
                self.add_number(own, number);
            }
            _ => return false,
        }
        if self.example.is_none() || other.is_some() && self.rivals + self.complements == 1 {
            self.example = Some(Example { origin: row.line.origin(), cell: cell.into() });
        }
        other.is_some()
    }

    fn add_rival(&mut self, own: Network, other: Network) {
        let (low, high) = (own.range.low, other.range.high);
        let previous = self.previous.replace(other.range);
        self.rivals += 1;
        self.repeated += usize::from(previous == Some(other.range));
        if !is_host(other) {
            self.networks += 1;
            self.enclosing += usize::from(other.range.contains(low));
        } else if is_host(own) && low < high {
            let small = if own.family == Family::V4 { 1 << 16 } else { 1 << 96 };
            let follows = previous.is_none_or(|previous| previous.high < low);
            self.ends += 1;
            self.round +=
                usize::from(low % 8 == 0 && high % 8 == 7 || low % 4 == 0 && high == low + 3);
            self.orderly += usize::from(high - low < small && follows);
        }
    }

    fn add_number(&mut self, own: Network, number: u32) {
        self.numbers += 1;
        if let Some(network) = spelling::with_length(own, number).filter(|_| number >= 3) {
            self.lengths += 1;
            if !network.has_host_bits {
                let host_bits = spelling::bits(own.family) - number;
                self.aligned += 1;
                self.telling += usize::from(host_bits >= 3);
                self.host_bits += host_bits as usize;
            }
        }
        let is_round =
            number >= 8 && number.is_power_of_two() || number > 0 && number.is_multiple_of(64);
        let step = 1 << number.trailing_zeros().min(8);
        self.sizes += usize::from(is_round && { own.range.low }.is_multiple_of(step));
    }
}
