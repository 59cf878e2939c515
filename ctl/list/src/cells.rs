//! Splits a line into cells.

use csv_core::{ReadFieldResult, ReaderBuilder};
use tsfw_input::address;

use crate::spelling::{self, LINKS};

/// Splits rows at one delimiter, as CSV has it, or else [loosely](split_loosely).
pub struct Splitter(Option<csv_core::Reader>);

impl Splitter {
    pub fn new(delimiter: Option<u8>) -> Self {
        Self(delimiter.map(|delimiter| ReaderBuilder::new().delimiter(delimiter).build()))
    }

    /// Replaces `cells` by those of `text`, without their quotes and the spaces around them.
    pub fn split<'a>(&mut self, mut text: &'a str, cells: &mut Vec<&'a str>) {
        let Some(reader) = &mut self.0 else { return split_loosely(text, cells) };
        cells.clear();
        while cells.len() < MAX_CELLS {
            text = text.trim_start_matches(' ');
            let (cell, rest) = next_field(reader, text);
            let cell = cell.trim_ascii().trim_matches('"').trim_ascii();
            // A comment may follow the last number or address of a row.
            let is_figure = cell.starts_with(|c: char| c.is_ascii_digit());
            if let Some((figure, _)) = cell.split_once(" #").filter(|_| is_figure) {
                cells.push(figure.trim_ascii());
                return;
            }
            cells.push(cell);
            let Some(rest) = rest else { return };
            text = rest;
        }
    }
}

/// A row of more cells than a list may have entries is refused, so the rest need not be split.
const MAX_CELLS: usize = tsfw_input::source::MAX_ENTRIES + 1;

/// The first field of `text` as it is written, and what follows its delimiter if it has one.
fn next_field<'a>(reader: &mut csv_core::Reader, text: &'a str) -> (&'a str, Option<&'a str>) {
    let (mut unquoted, mut end) = ([0; 128], 0);
    reader.reset();
    while end < text.len() {
        let (result, read, _) = reader.read_field(&text.as_bytes()[end..], &mut unquoted);
        end += read;
        if let ReadFieldResult::Field { .. } = result {
            return (&text[..end - 1], Some(&text[end..]));
        }
    }
    (text, None)
}

/// Splits at any run of spaces, tabs, commas, bars and quotes, up to a comment.
///
/// An entry that has spaces in it, such as `192.0.2.1 - 192.0.2.9`, stays one cell.
pub fn split_loosely<'a>(text: &'a str, cells: &mut Vec<&'a str>) {
    cells.clear();
    let mut text = skip_gap(text);
    while cells.len() < MAX_CELLS {
        let (first, after) = word(text);
        if first.is_empty() {
            return;
        }
        let rest = rest_after_entry(first, skip_gap(after)).unwrap_or(after);
        cells.push(&text[..text.len() - rest.len()]);
        // A semicolon starts a comment, unless it clings to one word and an address follows.
        let next = rest.strip_prefix(';').filter(|next| address::starts_with_host(skip_gap(next)));
        text = skip_gap(next.unwrap_or(rest));
    }
}

/// If the entry that starts with the word `first` goes on in `next`, what is left after it.
fn rest_after_entry<'a>(first: &str, next: &'a str) -> Option<&'a str> {
    if first == "!" {
        return address::starts_with_host(next).then(|| word(next).1);
    }
    let address = first.trim_end_matches(['-', '/']);
    if !address::starts_with_host(first) && spelling::network(address).is_none() {
        return None;
    }
    if let Some(length) = next.strip_prefix('/').filter(|length| !length.starts_with('/')) {
        return Some(word(skip_gap(length)).1);
    }
    let linked = LINKS.iter().find_map(|link| next.strip_prefix(link));
    let (last, rest) = word(skip_gap(linked.or((address != first).then_some(next))?));
    // A dash may also just lead to a remark.
    (spelling::resembles_address(last) || spelling::network(last).is_some()).then_some(rest)
}

fn is_gap(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b',' | b'|' | b'"')
}

/// `text` without the spaces, tabs, commas, bars and quotes that it starts with.
pub fn skip_gap(text: &str) -> &str {
    &text[text.bytes().take_while(|&byte| is_gap(byte)).count()..]
}

/// Splits `text` where its first word ends, at a gap or a comment.
pub fn word(text: &str) -> (&str, &str) {
    let bytes = text.as_bytes();
    let is_url = |at: usize| at > 1 && bytes[at - 1] == b':' && bytes[at - 2] != b':';
    let ends = |&at: &usize| match bytes[at..] {
        [b'#' | b';', ..] => true,
        [b'/', b'/', ..] => !is_url(at),
        _ => is_gap(bytes[at]),
    };
    text.split_at((0..bytes.len()).find(ends).unwrap_or(bytes.len()))
}
