//! Errors and warnings, and the places in users' files that they point at.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use crate::escape::printable;

/// The result of anything that can be refused.
pub type Result<T> = std::result::Result<T, Diagnostic>;

/// A line of an input file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    /// The file, as the user named it.
    pub file: Arc<str>,
    /// The line, from 1.
    pub line: u32,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

/// An error or a warning. As a string it is one line: `file:line: message`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic(Box<Details>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Details {
    message: String,
    origin: Option<Origin>,
    /// The text before the bad value, the value, and the text after it.
    excerpt: Option<[String; 3]>,
    help: Option<String>,
}

/// How many characters of a line are shown on each side of the bad value, and of the value.
const CONTEXT: usize = 60;

impl Diagnostic {
    /// A diagnostic that names the cause in `message`.
    pub fn new(message: impl Into<String>) -> Self {
        Self(Box::new(Details { message: message.into(), ..Details::default() }))
    }

    /// Points at a line.
    pub fn at(mut self, origin: &Origin) -> Self {
        self.0.origin = Some(origin.clone());
        self
    }

    /// Names a file that has no lines to point at.
    pub fn about(mut self, file: &str) -> Self {
        self.0.message = format!("{file}: {}", self.0.message);
        self
    }

    /// Quotes that line, and underlines the bytes `span` of it.
    pub fn quoting(mut self, line: &str, span: Range<usize>) -> Self {
        let end = line.floor_char_boundary(span.end);
        let start = line.floor_char_boundary(span.start.min(end));
        let before = &line[..start];
        let skip = before.char_indices().rev().nth(CONTEXT).map_or(0, |(at, _)| at);
        let head = |text: &str| text.chars().take(CONTEXT).collect::<String>();
        let parts = [before[skip..].to_owned(), head(&line[start..end]), head(&line[end..])];
        self.0.excerpt = Some(parts.map(|part| printable(&part.replace('\t', " ")).into_owned()));
        self
    }

    /// Says what to do about it.
    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.0.help = Some(help.into());
        self
    }

    /// The diagnostic as a terminal shows it, without a final newline.
    pub fn render(&self, level: Level<'_>, colour: bool) -> String {
        let mut group =
            Group::with_title(level.primary_title(printable(&self.to_string()).into_owned()));
        if let (Some(origin), Some([before, value, after])) = (&self.0.origin, &self.0.excerpt) {
            let span = before.len()..before.len() + value.len();
            let snippet = Snippet::source(format!("{before}{value}{after}"))
                .line_start(origin.line as usize)
                .annotation(AnnotationKind::Primary.span(span));
            group = group.element(snippet);
        }
        if let Some(help) = &self.0.help {
            group = group.element(Level::HELP.message(printable(help)));
        }
        let renderer = if colour { Renderer::styled() } else { Renderer::plain() };
        renderer.term_width(4 * CONTEXT).render(&[group])
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(origin) = &self.0.origin {
            write!(f, "{origin}: ")?;
        }
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Diagnostic {}

/// Turns a foreign error into a [`Diagnostic`] that says what was being done.
pub trait Context<T> {
    /// The message reads `doing: error`.
    fn context(self, doing: impl fmt::Display) -> Result<T>;
}

impl<T, E: std::error::Error> Context<T> for std::result::Result<T, E> {
    fn context(self, doing: impl fmt::Display) -> Result<T> {
        self.map_err(|error| Diagnostic::new(format!("{doing}: {error}")))
    }
}
