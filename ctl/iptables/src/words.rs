//! Cuts a line into words, as `iptables-restore` does.

use std::borrow::Cow;

use tsfw_common::diagnostic::{Diagnostic, Origin, Result};
use tsfw_input::source::{quoted, Line};

/// A word of a line. Only double quotes hold white space together.
#[derive(Clone, Copy)]
pub struct Word<'a> {
    line: Line<'a>,
    /// As it was written, with its quotes.
    pub raw: &'a str,
}

/// The words of `line`.
pub fn split(line: Line<'_>) -> Result<Vec<Word<'_>>> {
    let mut words = Vec::with_capacity(line.text.len() / 4);
    let mut rest = line.text.trim_ascii_start();
    while !rest.is_empty() {
        let len =
            length(rest.as_bytes()).ok_or_else(|| line.error(rest, "a quote is not closed"))?;
        words.push(Word { line, raw: &rest[..len] });
        rest = rest[len..].trim_ascii_start();
    }
    Ok(words)
}

/// The words of `text` as they are written, up to any quote that is not closed.
pub fn leading(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let start = text.trim_ascii_start();
        let (word, rest) = start.split_at(length(start.as_bytes())?);
        text = rest;
        (!word.is_empty()).then_some(word)
    })
}

/// The length of the first word. A closing quote ends it.
fn length(text: &[u8]) -> Option<usize> {
    let ends = |byte: &u8| *byte == b'"' || byte.is_ascii_whitespace();
    let mut at = text.iter().position(ends).unwrap_or(text.len());
    if text.get(at) != Some(&b'"') {
        return Some(at);
    }
    loop {
        at += 1;
        match text.get(at)? {
            b'"' => return Some(at + 1),
            b'\\' => at += 1,
            _ => {}
        }
    }
}

/// `words` as one line that gives the same words again.
pub fn spell(words: &[Word<'_>]) -> String {
    words.iter().map(|word| word.raw).collect::<Vec<_>>().join(" ")
}

/// `text` as one word in quotes.
pub fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

impl<'a> Word<'a> {
    /// All of `line`, for errors to point at.
    pub fn whole(line: Line<'a>) -> Self {
        Self { line, raw: line.text }
    }

    pub fn origin(self) -> Origin {
        self.line.origin()
    }

    /// The word without its quotes and escapes.
    pub fn text(self) -> Cow<'a, str> {
        let quoted = self.raw.strip_suffix('"').and_then(|raw| raw.split_once('"'));
        let Some((before, inside)) = quoted else { return self.raw.into() };
        let mut text = String::from(before);
        let mut chars = inside.chars();
        while let Some(c) = chars.next() {
            text.extend(if c == '\\' { chars.next() } else { Some(c) });
        }
        text.into()
    }

    /// A word that is `raw`, a slice of this one.
    pub fn part(self, raw: &'a str) -> Self {
        Self { raw, ..self }
    }

    /// Whether it ends at the same place in its line as `other` does.
    pub fn ends_where(self, other: Word<'_>) -> bool {
        self.raw.as_bytes().as_ptr_range().end == other.raw.as_bytes().as_ptr_range().end
    }

    /// The items of a list with commas.
    pub fn items(self) -> impl Iterator<Item = Self> {
        self.raw.trim_matches('"').split(',').map(move |item| self.part(item.trim_ascii()))
    }

    #[cold]
    pub fn error(self, message: impl Into<String>) -> Diagnostic {
        self.line.error(self.raw, message)
    }

    /// Says that the word is not `what`.
    #[cold]
    pub fn is_not(self, what: impl std::fmt::Display) -> Diagnostic {
        self.error(format!("{} is not {what}", quoted(&self.text())))
    }

    /// Says that the word names a `kind` of thing that tsfw lacks.
    #[cold]
    pub fn unsupported(self, kind: &str) -> Diagnostic {
        let name = self.text();
        self.error(format!("{kind} {} is not supported", quoted(&name)))
            .lacking(format!("{kind} {name}"))
    }
}
