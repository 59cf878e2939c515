//! Decides what the columns of a table mean, from its titles and the [evidence](crate::evidence).
//!
//! A reading is taken if the file leaves little doubt about it. Where two are likely, the
//! file is refused with both.

use tsfw_common::diagnostic::{Diagnostic, Result};

use crate::columns::{self, Layout, Reading, Rows};
use crate::entries::Entries;
use crate::evidence::{Column, Evidence, Parser};
use crate::pick::Picks;
use crate::titles::Titles;
use crate::{spelling, words};

/// Whether `cell` could be an address that is written as one number.
pub fn is_large_number(cell: &str) -> bool {
    cell.parse::<u128>().is_ok_and(|number| number >= 1 << 24)
}

/// The first of the columns with the highest count.
pub fn fullest(counts: &[usize]) -> usize {
    (0..counts.len()).rev().max_by_key(|&column| counts[column]).unwrap_or(0)
}

/// How many addresses each column has, in a sample if that shows any.
fn count(rows: &dyn Rows, parse: Parser) -> Option<Vec<usize>> {
    [true, false].into_iter().find_map(|only_sample| {
        let mut counts = Vec::new();
        rows.visit(only_sample, &mut |row| {
            counts.resize(row.cells.len().min(columns::MAX).max(counts.len()), 0);
            for (count, cell) in counts.iter_mut().zip(row.cells) {
                *count += usize::from(parse(cell).is_some());
            }
        });
        counts.iter().any(|&count| count > 0).then_some(counts)
    })
}

/// Where the entries of `rows` are.
pub fn layout(rows: &dyn Rows, titles: &Titles<'_>, entries: &mut Entries<'_>) -> Result<Layout> {
    let picks = entries.picks();
    let readings = picks.resolve(|part| Reading::parse(part, titles));
    let counts = count(rows, spelling::network);
    if !readings.is_empty() {
        return Ok(Layout::Columns { readings, decimal: counts.is_none() });
    }
    let large: Parser = |cell| spelling::decimal(cell).filter(|_| is_large_number(cell));
    let (decimal, parse) =
        if counts.is_some() { (false, spelling::network as _) } else { (true, large) };
    let Some(counts) = counts.or_else(|| count(rows, large)) else {
        return Ok(Reading::Whole(0).into());
    };

    let titled = |test: fn(&str) -> bool| {
        (0..counts.len()).find(|&column| counts[column] > 0 && test(titles.of(column)))
    };
    let ends = titled(words::names_first).zip(titled(words::names_last)).filter(|(a, b)| a != b);
    let main = match ends {
        Some((first, _)) => first,
        // The first range of a table of numbers starts at 0, which is not counted.
        None if decimal => counts.iter().position(|&count| count > 0).unwrap_or(0),
        None => fullest(&counts),
    };
    let evidence = Evidence::gather(rows, main, parse);
    let survey = Survey { titles, picks, main, evidence: &evidence };
    if let Some(range) = survey.range(ends.map(|(_, last)| last), decimal, entries)? {
        let mut readings = vec![range];
        // Further addresses in a range's own row only restate it.
        let columns = evidence.columns.iter().enumerate();
        for (at, column) in columns.filter(|(_, column)| column.rivals == 0 && !decimal) {
            readings.extend(survey.further(at, column, range, entries)?);
        }
        return Ok(Layout::Columns { readings, decimal });
    }
    // One sentence with an address in it is rather a server's complaint than a list.
    let is_sentence = main > 0 && evidence.rows == 1 && !evidence.is_delimited;
    if decimal || is_sentence && !evidence.has_verdict && !titles.are_certain {
        return Ok(Reading::Whole(0).into());
    }
    if survey.has_runs() {
        return Ok(Layout::Runs);
    }
    let mut readings = vec![survey.extent()?];
    for (at, column) in evidence.columns.iter().enumerate() {
        readings.extend(survey.further(at, column, readings[0], entries)?);
    }
    Ok(Layout::Columns { readings, decimal })
}

struct Survey<'a> {
    titles: &'a Titles<'a>,
    picks: &'a Picks,
    /// The column with the most addresses, or the one that starts ranges.
    main: usize,
    evidence: &'a Evidence,
}

impl Survey<'_> {
    /// The reading as ranges, if it holds. They end in the `titled` column, or else in the next.
    fn range(
        &self,
        titled: Option<usize>,
        decimal: bool,
        entries: &mut Entries<'_>,
    ) -> Result<Option<Reading>> {
        let last = titled.unwrap_or(self.main + 1);
        let Some(column) = self.evidence.columns.get(last) else { return Ok(None) };
        let Column { rivals, ends, round, orderly, .. } = *column;
        let titles = [self.main, last].map(|column| self.titles.of(column));
        let has_more = self.evidence.runs.is_some_and(|(_, most)| most > 2) && titled.is_none();
        let is_ordered = 10 * ends >= 9 * rivals;
        if !is_ordered || has_more && !decimal || titles.into_iter().any(words::names_a_side) {
            return Ok(None);
        }
        let is_named =
            titled.is_some() && (!decimal || titles.into_iter().all(words::names_addresses));
        let reading = Some(Reading::Range(self.main, last));
        if is_named || ends > 0 && 2 * round >= ends && 2 * column.repeated < ends {
            return Ok(reading);
        }
        let [a, b] = [self.main, last].map(|column| self.titles.label(column));
        if ends > 1 && orderly == ends && self.evidence.has_remarks && !decimal {
            let message = format!("columns {a} and {b} are read as the ends of a range");
            entries.warn(point(column, message).help(self.choices(last, true)));
            return Ok(reading);
        }
        if decimal && ends > 0 {
            let message = format!("columns {a} and {b} may be addresses, or other numbers");
            let flag = self.picks.flag(&format!("{a}-{b}"));
            return Err(point(column, message).help(format!("if they are ranges, use {flag}")));
        }
        Ok(None)
    }

    /// Whether the rows are no table, but just several entries to a line.
    fn has_runs(&self) -> bool {
        let Evidence { rows, networks, has_remarks, runs, ref columns, .. } = *self.evidence;
        let (Some((fewest, most @ 2..)), Some(second)) = (runs, columns.get(1)) else {
            return false;
        };
        let is_ragged = fewest < most;
        if self.main > 0 || self.titles.are_certain {
            false
        } else if most > 2 {
            is_ragged || !has_remarks
        } else {
            let are_networks = networks == rows && second.networks == second.rivals;
            let could_be_ranges = second.ends == second.rivals;
            second.rivals == 0 && second.complements > 0
                || !self.describes_main(second) && (are_networks || is_ragged && !could_be_ranges)
        }
    }

    /// Whether a column's addresses tell of the main ones: their network, reporter or next hop.
    fn describes_main(&self, column: &Column) -> bool {
        let Evidence { rows, networks, .. } = *self.evidence;
        column.enclosing == column.rivals && networks == 0
            || 2 * column.repeated >= column.rivals
            || networks == rows && column.networks == 0 && column.rivals == rows && rows > 1
    }

    /// How to read the main column: alone, or with one that gives the size of each network.
    fn extent(&self) -> Result<Reading> {
        for (at, column) in self.evidence.columns.iter().enumerate() {
            let Column { numbers, lengths, aligned, telling, host_bits, sizes, .. } = *column;
            let title = self.titles.of(at);
            let (is_named, is_next) = (words::names_length(title), at == self.main + 1);
            // The reading of a single column takes the masks that follow it anyway.
            if numbers == 0 || is_next && column.masks > 0 || words::names_a_score(title) {
                continue;
            }
            let fits = aligned == numbers && host_bits > 0;
            // By chance, so many bits are all zero in one file of 4,096.
            if fits && (is_named || is_next && host_bits >= 12) {
                return Ok(Reading::Prefix(self.main, at));
            }
            let is_untitled_neighbour = is_next && !self.titles.are_certain;
            let may_be_length = fits && (is_untitled_neighbour || host_bits >= 8)
                || is_next && 2 * telling > numbers
                || is_named && self.titles.are_certain && lengths == numbers && aligned < numbers;
            let may_be_size =
                sizes == numbers && (is_next || self.titles.are_certain && numbers > 1);
            let (sign, meaning) = match (may_be_length, may_be_size) {
                (true, _) => ('/', "prefix lengths"),
                (_, true) => ('+', "the sizes of networks"),
                _ => continue,
            };
            let [a, b] = [self.main, at].map(|column| self.titles.label(column));
            let message = format!("column {b} may hold {meaning}, or numbers about single hosts");
            let [networks, hosts] = [format!("{a}{sign}{b}"), a].map(|it| self.picks.flag(&it));
            return Err(point(column, message)
                .help(format!("{networks} reads networks, and {hosts} reads hosts")));
        }
        Ok(Reading::Whole(self.main))
    }

    /// What becomes of the addresses in another column than the main one.
    fn further(
        &self,
        at: usize,
        column: &Column,
        main: Reading,
        entries: &mut Entries<'_>,
    ) -> Result<Option<Reading>> {
        if column.rivals + column.complements == 0 {
            return Ok(None);
        }
        let (title, is_titled) = (self.titles.of(at), self.titles.are_certain);
        let is_other_kind = words::names_friends(title) || words::names_a_side(title);
        let is_whole = !column.has_lone_host || matches!(main, Reading::Whole(_));
        if column.rivals == 0 && is_titled && is_whole && !is_other_kind {
            // One column is for IPv4, say, and one for IPv6.
            return Ok(Some(Reading::Whole(at)));
        }
        let [a, b] = [self.main, at].map(|column| self.titles.label(column));
        let is_next = at == self.main + 1;
        let is_rare = 2 * (column.rivals + column.complements) < self.evidence.rows;
        let leads = self.main == 0 && !is_titled;
        let choices =
            self.choices(at, column.ends > 0 && column.ends == column.rivals && !is_other_kind);
        if is_rare && !is_next && column.rivals > 0
            || leads && (!is_next || self.describes_main(column))
        {
            if is_next || self.evidence.is_delimited || column.round > 0 {
                let message = format!("only column {a} is read, though {b} has addresses too");
                entries.warn(point(column, message).help(choices));
            }
            return Ok(None);
        }
        let message = format!("columns {a} and {b} both have addresses");
        Err(point(column, message).help(choices))
    }

    /// The ways to read the main column and `other`.
    fn choices(&self, other: usize, may_be_ranges: bool) -> String {
        let [a, b] = [self.main, other].map(|column| self.titles.label(column));
        let [range, both, first, second] =
            [format!("{a}-{b}"), format!("{a},{b}"), a, b].map(|part| self.picks.flag(&part));
        let ranges = if may_be_ranges { format!("{range} reads ranges, ") } else { String::new() };
        format!("{ranges}{first} or {second} reads one column, and {both} reads both")
    }
}

/// A diagnostic that points at a cell of `column`.
fn point(column: &Column, message: String) -> Diagnostic {
    match &column.example {
        Some(example) => example.error(message),
        None => Diagnostic::new(message),
    }
}
