//! Results go to standard output, as text or JSON; all else to standard error.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};
use std::process::ExitCode;

use annotate_snippets::Level;
use serde::Serialize;
use serde_json::ser::{Formatter, Serializer};
use tsfw_common::diagnostic::{Context, Diagnostic, Result};
use tsfw_common::escape::{acts, printable};
pub use tsfw_common::words::counted;

pub struct Output {
    /// Whether results are to be JSON.
    pub json: bool,
    stdout: BufWriter<StdoutLock<'static>>,
    /// Whether the reader of standard output has gone, as `head` does.
    hung_up: bool,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, stdout: BufWriter::new(io::stdout().lock()), hung_up: false }
    }

    /// Writes one line of a result. Whatever it holds, it stays one line of plain text.
    pub fn line(&mut self, text: impl Display) -> Result<()> {
        let written = writeln!(self.stdout, "{}", printable(&text.to_string()));
        self.check(written)
    }

    /// Writes a result as one line of JSON.
    pub fn value(&mut self, value: &impl Serialize) -> Result<()> {
        let written = value
            .serialize(&mut Serializer::with_formatter(&mut self.stdout, Inert))
            .map_err(io::Error::from);
        let written = written.and_then(|()| writeln!(self.stdout));
        self.check(written)
    }

    /// Writes JSON that goes with a failure, which stays one even if nobody reads this.
    pub fn details_of_failure(&mut self, value: &impl Serialize) {
        let mut line = Vec::new();
        if value.serialize(&mut Serializer::with_formatter(&mut line, Inert)).is_ok() {
            line.push(b'\n');
            let _ = self.stdout.get_mut().write_all(&line);
        }
    }

    /// Writes `value` if JSON was asked for, and else the line `text`.
    pub fn either(&mut self, value: &impl Serialize, text: impl Display) -> Result<()> {
        if self.json {
            self.value(value)
        } else {
            self.line(text)
        }
    }

    pub fn warn(&mut self, warning: &Diagnostic) {
        tell(warning, Level::WARNING);
    }

    /// Tells someone at a terminal what is going on.
    pub fn note(&mut self, text: &str) {
        if io::stderr().is_terminal() {
            let _ = writeln!(io::stderr(), "{text}");
        }
    }

    /// Passes on the results so far.
    pub fn flush(&mut self) -> Result<()> {
        let flushed = self.stdout.flush();
        self.check(flushed)
    }

    /// Ends the output of a command that ended with `result`.
    pub fn finish(&mut self, result: Result<()>) -> ExitCode {
        match result.and(self.flush()) {
            Err(error) if !self.hung_up => {
                tell(&error, Level::ERROR);
                ExitCode::FAILURE
            }
            _ => ExitCode::SUCCESS,
        }
    }

    fn check(&mut self, written: io::Result<()>) -> Result<()> {
        self.hung_up |=
            written.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::BrokenPipe);
        written.context("cannot write to standard output")
    }
}

/// Compact JSON that is also safe to print: it escapes more than JSON must.
struct Inert;

impl Formatter for Inert {
    fn write_string_fragment<W: ?Sized + Write>(
        &mut self,
        out: &mut W,
        text: &str,
    ) -> io::Result<()> {
        let mut done = 0;
        for (at, c) in text.char_indices().filter(|&(_, c)| acts(c)) {
            write!(out, "{}\\u{:04x}", &text[done..at], u32::from(c))?;
            done = at + c.len_utf8();
        }
        out.write_all(&text.as_bytes()[done..])
    }
}

fn tell(diagnostic: &Diagnostic, level: Level<'_>) {
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    // There is nowhere left to report a failure to report.
    let _ = writeln!(io::stderr(), "{}", diagnostic.render(level, colour));
}

/// A number of bytes as people write it.
pub fn size(bytes: u64) -> String {
    match bytes.max(1).ilog2() / 10 {
        0 => format!("{bytes} B"),
        1 => format!("{:.1} KiB", bytes as f64 / 1024.0),
        _ => format!("{:.1} MiB", bytes as f64 / (1024.0 * 1024.0)),
    }
}
