//! Lists in JSON, as one document or as one to a line.
//!
//! Every publisher has keys of its own, so addresses are looked for everywhere. The document
//! is [flattened](crate::flatten) into tables, which are then read like those of a CSV file.

use tsfw_common::diagnostic::{Diagnostic, Origin, Result};
use tsfw_input::source::{listed, Line, Source};

use crate::columns::{self, Reading, Row, Rows};
use crate::entries::Entries;
use crate::flatten::{self, Kind, Place, Table, Tables};
use crate::survey;
use crate::titles::Titles;
use crate::{spelling, words, ListOptions, Purpose};

/// Whether a file whose first line is `text` is JSON. `[2001:db8::1]:80` is not.
pub fn starts(text: &str) -> bool {
    let inside = text.strip_prefix('[').map(str::trim_ascii_start);
    text.starts_with('{')
        || inside.is_some_and(|it| it.is_empty() || it.starts_with(['"', '{', '[', ']']))
}

/// Reads `source` from its `first` line that is no comment.
pub fn read(source: &Source, first: Line<'_>, entries: &mut Entries<'_>) -> Result<()> {
    let start = first.text.as_ptr().addr() - source.text.as_ptr().addr();
    // PHP escapes the slash of a prefix. Only a string without escapes tells where it stands.
    let text = source.text[start..].replace("\\/", "/");
    let tables = flatten::tables(&text, first.number).map_err(|error| {
        let line = first.number + error.line().saturating_sub(1) as u32;
        let cause = error.to_string();
        let cause = cause.rsplit_once(" at line ").map_or(&*cause, |(cause, _)| cause);
        let cut = if error.is_eof() { "; the file may be cut short" } else { "" };
        Diagnostic::new(format!("this JSON cannot be read: {cause}{cut}"))
            .at(&Origin { file: source.name.clone(), line })
    })?;
    for (_, table) in choose(source, &tables, entries)? {
        let (rows, titles) = (Records { source, table }, titles(table));
        let layout = survey::layout(&rows, &titles, entries)?;
        columns::read(&rows, &layout, &titles, entries);
    }
    Ok(())
}

type Part<'t> = (&'t Place, &'t Table<'t>);

fn titles<'t>(table: &'t Table<'_>) -> Titles<'t> {
    let names = Vec::from_iter(table.titles.iter().map(String::as_str));
    Titles { are_certain: !names.is_empty(), names }
}

/// The tables that are the list.
fn choose<'t>(
    source: &Source,
    tables: &'t Tables<'t>,
    entries: &mut Entries<'_>,
) -> Result<Vec<Part<'t>>> {
    let (picks, file) = (entries.picks(), &source.name);
    let is_picked = |&(Place { path, .. }, table): &Part<'_>| {
        let titles = titles(table);
        let has_columns = |part: &str| {
            let is_number = part.starts_with(|c: char| c.is_ascii_digit());
            Reading::parse(part, &titles).filter(|_| table.has_addresses || !is_number)
        };
        let is_named = picks.names(label(path)) || path.split('.').any(|key| picks.names(key));
        is_named && has_entries(table) || !picks.resolve(has_columns).is_empty()
    };
    let picked = Vec::from_iter(tables.iter().filter(is_picked));
    if !picked.is_empty() {
        return Ok(picked);
    }

    let found = tables.iter().filter(|(_, table)| has_entries(table));
    let (singles, lists): (Vec<_>, Vec<_>) = found.partition(|(at, _)| at.kind == Kind::Single);
    if lists.is_empty() {
        let explains = |(place, table): Part<'_>| {
            place.path.split('.').chain(titles(table).names).any(words::names_a_failure)
        };
        if tables.iter().any(explains) {
            return Err(Diagnostic::new(format!("{file} has a server's message, and no list"))
                .help("the download probably failed; fetch the file again"));
        }
    }
    let (parts, beside) = if lists.is_empty() { (singles, lists) } else { (lists, singles) };
    let ListOptions { purpose, tolerance, .. } = entries.options();
    let has_other = |place: &Place| place.kind != Kind::Single || !tolerance.allow_empty;
    if parts.is_empty() && tables.keys().any(has_other) {
        return Err(Diagnostic::new(format!("{file} is JSON, but has no addresses"))
            .help("is it the list that you meant?"));
    }

    let friendly = parts.iter().filter(|(place, _)| words::names_friends(&place.path)).count();
    // A record's own address is the entry, and those in its arrays may be anything.
    let is_nested = |(inner, _): &Part<'_>| {
        let outer = inner.path.match_indices('.').map(|(at, _)| &inner.path[..at]);
        outer.chain((!inner.path.is_empty()).then_some("")).any(|path| {
            let kinds = [Kind::Records, Kind::Values].into_iter();
            let mut outer = kinds.filter_map(|kind| tables.get(&Place { path: path.into(), kind }));
            outer.any(|table| table.has_addresses)
        })
    };
    let is_mixed = friendly < parts.len() + beside.len() || purpose == Purpose::Block;
    if friendly > 0 && is_mixed || parts.iter().any(is_nested) {
        let keys = listed(beside.iter().chain(&parts).map(key));
        let message =
            format!("{file} has addresses under {keys}, and some may be for another purpose");
        return Err(
            Diagnostic::new(message).help(format!("name those to read: {}", picks.flag("KEY,...")))
        );
    }
    if !beside.is_empty() {
        let keys = listed(beside.iter().map(key));
        let message = format!("{file}: the address under {keys} is outside the list, and not read");
        entries.warn(Diagnostic::new(message));
    }
    Ok(parts)
}

/// Whether a table has addresses, or keys such as `ip_from` for addresses that are numbers.
fn has_entries(table: &Table<'_>) -> bool {
    let has = |end: fn(&str) -> bool| {
        table.titles.iter().any(|title| end(title) && words::names_addresses(title))
    };
    table.has_addresses || has(words::names_first) && has(words::names_last)
}

/// What `--pick` calls the table at `path`.
fn label(path: &str) -> &str {
    if path.is_empty() {
        "."
    } else {
        path
    }
}

/// What to pick for the addresses of a table.
fn key<'t>(&(place, table): &Part<'t>) -> &'t str {
    let address = table.cells.iter().find(|(_, text)| spelling::network(text).is_some());
    let title = address.and_then(|&(column, _)| table.titles.get_index(column));
    let is_top = place.path.is_empty() || place.kind == Kind::Single;
    title.filter(|_| is_top).map_or(label(&place.path), String::as_str)
}

struct Records<'a> {
    source: &'a Source,
    table: &'a Table<'a>,
}

impl Rows for Records<'_> {
    fn visit(&self, _only_sample: bool, visit: &mut dyn FnMut(Row<'_>)) {
        let (mut cells, mut start) = (Vec::new(), 0);
        for &(number, end) in &self.table.rows {
            cells.clear();
            for (column, text) in &self.table.cells[start..end] {
                cells.resize(cells.len().max(column + 1), "");
                cells[*column] = text;
            }
            let line = Line { file: &self.source.name, number, text: "" };
            visit(Row { line, cells: &cells, is_loose: false });
            start = end;
        }
    }
}
