//! Text in rows and columns: finds its delimiter and its titles.

use tsfw_common::diagnostic::Result;
use tsfw_input::address;
use tsfw_input::source::{Line, Source};

use crate::cells::{self, Splitter};
use crate::columns::{self, Row, Rows};
use crate::entries::Entries;
use crate::survey;
use crate::titles::Titles;
use crate::{spelling, words};

/// About so many lines, spread over the whole file, decide what goes by the majority.
pub const SAMPLE: usize = 500;

/// The most lines that may stand above the first entry, the titles included.
const MAX_HEADING: usize = 6;

/// The most lines in one quoted cell.
const MAX_CELL_LINES: usize = 200;

#[derive(Clone, Copy)]
struct Sheet<'a> {
    source: &'a Source,
    /// `None` where the cells are set apart by spaces, or in no one way.
    delimiter: Option<u8>,
    /// Whether the addresses come after other cells, so that a row may start with its delimiter.
    may_start_empty: bool,
    /// The row of titles. Files that were joined have it several times.
    titles: Option<Line<'a>>,
    /// One in so many lines is in the sample.
    stride: usize,
}

pub fn read(source: &Source, entries: &mut Entries<'_>) -> Result<()> {
    let stride = source.lines().count().div_ceil(SAMPLE).max(1);
    let mut sheet = Sheet { source, delimiter: None, may_start_empty: false, titles: None, stride };
    sheet.find_delimiter();
    let titles = sheet.find_titles();
    sheet.refuse_hosts_file()?;
    let layout = survey::layout(&sheet, &titles, entries)?;
    columns::read(&sheet, &layout, &titles, entries);
    Ok(())
}

impl<'a> Sheet<'a> {
    /// The lines that are no comments. One with a quote that a later line closes runs up to that.
    fn lines(&self) -> impl Iterator<Item = Line<'a>> + use<'a> {
        let Self { source, delimiter, may_start_empty, titles, .. } = *self;
        let (mut rest, mut next) = (source.text.as_str(), source.first_line);
        let all = std::iter::from_fn(move || {
            let (number, first) = (next, rest.split_inclusive('\n').next()?);
            let is_comment = match first.trim_ascii().as_bytes() {
                [] | [b'#', ..] | [b'/', b'/', ..] => true,
                [b';', ..] => !may_start_empty || delimiter != Some(b';'),
                [b'!', ..] => !address::starts_with_host(first.trim_ascii()[1..].trim_ascii()),
                _ => false,
            };
            let longer = delimiter.filter(|_| !is_comment).and_then(|it| multiline(rest, it));
            let (text, lines) = longer.unwrap_or((first, 1));
            (rest, next) = (&rest[text.len()..], next.saturating_add(lines));
            // A tab at the start may be the delimiter after an empty cell.
            let text = text.trim_ascii_end().trim_start_matches(' ');
            Some((!is_comment).then_some(Line { file: &source.name, number, text }))
        });
        all.flatten().filter(move |line| {
            titles.is_none_or(|titles| line.number > titles.number && line.text != titles.text)
        })
    }

    /// Takes the delimiter that best lines the addresses up in a column.
    fn find_delimiter(&mut self) {
        let sample = Vec::from_iter(self.lines().step_by(self.stride));
        let score = |delimiter: Option<u8>, is_address: fn(&str) -> bool| {
            let (mut splitter, mut cells) = (Splitter::new(delimiter), Vec::new());
            let mut found = [0; columns::MAX + 1];
            for line in &sample {
                splitter.split(line.text, &mut cells);
                if cells.len() > 1 || delimiter.is_none() {
                    let counts = found.iter_mut().zip(&cells);
                    counts.for_each(|(count, cell)| *count += usize::from(is_address(cell)));
                }
            }
            // The end of a range counts too.
            let best = survey::fullest(&found[..columns::MAX]);
            (found[best] + found[best + 1], best)
        };
        let tests: [fn(&str) -> bool; 2] =
            [|cell| spelling::network(cell).is_some(), survey::is_large_number];
        for is_address in tests {
            let scores = [b'|', b';', b',', b'\t'].map(|it| (score(Some(it), is_address), it));
            let best = scores.into_iter().max_by_key(|&((score, _), _)| score);
            let Some(((delimited, column), delimiter)) = best else { return };
            let (loose, _) = score(None, is_address);
            if delimited > 0 && 4 * delimited >= 3 * loose {
                self.delimiter = Some(delimiter);
                self.may_start_empty = column > 0;
            }
            if delimited + loose > 0 {
                return;
            }
        }
    }

    /// Finds the titles: in the last row above the entries, or else in a comment there.
    fn find_titles(&mut self) -> Titles<'a> {
        let mut splitter = Splitter::new(self.delimiter);
        let mut split = |text: &'a str| {
            let mut cells = Vec::new();
            splitter.split(text, &mut cells);
            cells
        };
        let is_data = |line: &Line<'_>| {
            let mut cells = Vec::new();
            cells::split_loosely(line.text, &mut cells);
            let numbers = line.text.split(|c: char| !c.is_ascii_digit());
            cells.first().is_some_and(|first| is_name_or_figure(first))
                || spelling::occurs_in(line.text)
                || numbers.filter(|number| survey::is_large_number(number)).count() > 1
        };
        let has_text = |line: &Line<'_>| line.text.contains(char::is_alphanumeric);
        let top = Vec::from_iter(self.lines().filter(has_text).take(MAX_HEADING + 1));
        let Some(at) = top.iter().position(is_data) else {
            // A feed that has nothing to list today may still have its titles.
            let are_titles = |line: &Line<'_>| {
                let mut cells = line.text.split([',', ';', '\t']);
                let is_title =
                    |cell: &str| cell.split(' ').count() < 3 && words::names_addresses(cell);
                top.len() == 1 && cells.any(is_title)
            };
            self.titles = top.first().copied().filter(are_titles);
            return Titles::default();
        };
        let width = split(top[at].text).len();
        if let Some(&above) = top[..at].last() {
            let names = split(above.text);
            let is_about_addresses = words::names_addresses(above.text);
            let has_number = names.iter().any(|name| name.parse::<u128>().is_ok());
            let are_titles = match (width, self.delimiter) {
                (1, _) => names.len() <= 3 && is_about_addresses,
                (_, Some(_)) => names.len() > 1 && (is_about_addresses || !has_number),
                (_, None) => names.len() == width || is_about_addresses,
            };
            if are_titles {
                self.titles = Some(above);
                let fit = self.delimiter.is_some() || names.len() == width;
                return Titles { names: if fit { names } else { Vec::new() }, are_certain: true };
            }
        }
        let above =
            self.source.text.lines().take((top[at].number - self.source.first_line) as usize);
        let comments = above.filter_map(|text| text.trim_ascii().strip_prefix(['#', ';']));
        let rows = comments.map(|text| split(text.trim_ascii()));
        let names = rows.filter(|names| width > 1 && names.len() == width).last();
        Titles { names: names.unwrap_or_default(), are_certain: false }
    }

    /// Whether a row starts with an entry that the file's delimiter does not set apart.
    fn strays(&self, cells: &[&str]) -> bool {
        match *cells {
            [first, "-", last, ..] => [first, last].into_iter().all(address::starts_with_host),
            ["", next, ..] => !self.may_start_empty && address::starts_with_host(next),
            [first, ..] => address::starts_with_host(first) && !cells::word(first).1.is_empty(),
            [] => false,
        }
    }

    /// A hosts file blocks names, by giving them an address that leads nowhere.
    fn refuse_hosts_file(&self) -> Result<()> {
        let is_sinkhole = |line: &&Line<'_>| {
            let mut words = line.text.split_ascii_whitespace();
            let (address, name) = (words.next(), words.next().unwrap_or(""));
            matches!(address, Some("0.0.0.0" | "127.0.0.1" | "::" | "::1"))
                && is_host_name(name)
                && !name.starts_with("localhost")
        };
        let sample = Vec::from_iter(self.lines().step_by(self.stride));
        let sinkholes = Vec::from_iter(sample.iter().filter(is_sinkhole));
        let is_hosts_file = sinkholes.len() > 1 || 2 * sinkholes.len() > sample.len();
        sinkholes.first().filter(|_| is_hosts_file).map_or(Ok(()), |line| {
            Err(line
                .error(line.text, "this is a hosts file: it lists names, and no addresses to block")
                .help("a DNS resolver can block names; a firewall cannot"))
        })
    }
}

impl Rows for Sheet<'_> {
    fn visit(&self, only_sample: bool, visit: &mut dyn FnMut(Row<'_>)) {
        let (mut splitter, mut cells) = (Splitter::new(self.delimiter), Vec::new());
        for line in self.lines().step_by(if only_sample { self.stride } else { 1 }) {
            splitter.split(line.text, &mut cells);
            let is_loose = self.delimiter.is_none() || self.strays(&cells);
            if is_loose && self.delimiter.is_some() {
                cells::split_loosely(line.text, &mut cells);
            }
            if cells.iter().any(|cell| !cells::skip_gap(cell).is_empty()) {
                visit(Row { line, cells: &cells, is_loose });
            }
        }
    }
}

/// The row at the start of `text` and its number of lines, if a quoted cell makes them several.
///
/// A stray quote must not swallow the entries below it, so no line of the cell may look like one.
fn multiline(text: &str, delimiter: u8) -> Option<(&str, u32)> {
    let has_odd_quotes = |line: &str| line.bytes().filter(|&byte| byte == b'"').count() % 2 == 1;
    let mut lines = text.split_inclusive('\n');
    let mut end = lines.next().filter(|first| has_odd_quotes(first))?.len();
    for (count, line) in (2..).zip(lines.take(MAX_CELL_LINES)) {
        let mut cells = line.split(char::from(delimiter));
        if cells.any(|cell| spelling::network(cell.trim_ascii().trim_matches('"')).is_some()) {
            return None;
        }
        end += line.len();
        if has_odd_quotes(line) {
            return Some((&text[..end], count));
        }
    }
    None
}

fn is_host_name(word: &str) -> bool {
    let is_label = |label: &str| label.chars().all(|c| c.is_alphanumeric() || "-_".contains(c));
    let ending = word.rsplit_once('.').map(|(_, ending)| ending);
    ending.is_some_and(|it| it.starts_with(char::is_alphabetic)) && word.split('.').all(is_label)
}

/// Whether a line that starts with `word` is meant as an entry, however badly, and not as a title.
fn is_name_or_figure(word: &str) -> bool {
    is_host_name(word)
        || word.starts_with(|c: char| c.is_ascii_digit()) && word.contains(['.', ':'])
}
