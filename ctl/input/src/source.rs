//! The one place where input is read, decompressed and decoded.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use tsfw_common::diagnostic::{Context, Diagnostic, Origin, Result};

use crate::unpack::{read_up_to, unpack, Member};

/// The most bytes in one input, before or after decompression.
const MAX_SIZE: u64 = 1 << 30;

/// The most rules in one input.
pub const MAX_RULES: usize = 4_000_000;
/// The most entries in a list or a trace, and lines in a file of ipsets.
pub const MAX_ENTRIES: usize = 16_000_000;

/// An input's bytes, unpacked.
pub struct Raw {
    pub name: Arc<str>,
    pub bytes: Vec<u8>,
}

/// What an input holds: one file, or if it is an archive perhaps several.
pub struct Contents {
    pub name: Arc<str>,
    pub members: Vec<Member>,
}

impl Contents {
    /// Reads the file at `path`, or standard input if that is `-`.
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Self::read("<stdin>", io::stdin().lock(), MAX_SIZE);
        }
        let name = path.to_string_lossy();
        Self::read(&name, File::open(path).context(format_args!("cannot open {name}"))?, MAX_SIZE)
    }

    fn read(name: &str, reader: impl Read, limit: u64) -> Result<Self> {
        let members = read_up_to(reader, limit).and_then(|bytes| unpack(bytes, limit));
        let members = members.context(format_args!("cannot read {name}"))?;
        if members.is_empty() {
            return Err(Diagnostic::new(format!("the archive {name} holds no rules or lists")));
        }
        Ok(Self { name: name.into(), members })
    }

    fn into_only_file(self) -> Result<Raw> {
        let Self { name, mut members } = self;
        if members.len() > 1 {
            let paths = listed(members.iter().map(|member| member.path.as_str()));
            return Err(Diagnostic::new(format!("{name} holds several files: {paths}"))
                .help("unpack it, and name those that you want"));
        }
        Ok(Raw { name, bytes: members.remove(0).bytes })
    }
}

impl Raw {
    /// Reads the file at `path`, or standard input if that is `-`.
    pub fn open(path: &Path) -> Result<Self> {
        Contents::open(path)?.into_only_file()
    }

    /// The bytes as text.
    pub fn decode(self) -> Result<Source> {
        let Self { name, bytes } = self;
        let text = match bytes[..] {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
                return Err(
                    Diagnostic::new(format!("{name} is in UTF-32")).help("save it as UTF-8")
                );
            }
            [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(&bytes, u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(&bytes, u16::from_be_bytes),
            // Every format is ASCII outside its comments, so the code page does not matter.
            _ => Some(
                String::from_utf8(bytes)
                    .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into()),
            ),
        };
        match text {
            Some(text) if !text.contains('\0') => Ok(Source::new(name, text)),
            _ => Err(Diagnostic::new(format!("{name} is not text, or is damaged or cut short"))),
        }
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    let chars = char::decode_utf16(pairs.iter().copied().map(unit));
    Some(chars.map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect())
}

/// An input's text, with every line ended by a line feed alone.
#[derive(Clone)]
pub struct Source {
    pub name: Arc<str>,
    pub text: String,
    /// The number that its first line has in the file.
    pub first_line: u32,
}

impl Source {
    /// Reads and decodes the file at `path`, or standard input if that is `-`.
    pub fn open(path: &Path) -> Result<Self> {
        Raw::open(path)?.decode()
    }

    /// Takes `text` without what editors leave in it unseen.
    pub fn new(name: impl Into<Arc<str>>, text: impl Into<String>) -> Self {
        let mut text: String = text.into();
        if text.contains('\r') {
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
        }
        if !text.is_ascii() {
            text = visible(&text);
        }
        text.truncate(text.trim_end_matches('\x1a').len());
        Self { name: name.into(), text, first_line: 1 }
    }

    /// The lines that are neither blank nor a comment, trimmed.
    pub fn lines(&self) -> impl Iterator<Item = Line<'_>> {
        // On short lines this takes a fraction of the time of `str::lines`.
        let ends = memchr::memchr_iter(b'\n', self.text.as_bytes()).chain([self.text.len()]);
        let mut start = 0;
        (self.first_line..).zip(ends).filter_map(move |(number, end)| {
            let text = self.text[start..end].trim_ascii();
            start = end + 1;
            let empty = matches!(text.as_bytes(), [] | [b'#' | b';', ..] | [b'/', b'/', ..]);
            (!empty).then_some(Line { file: &self.name, number, text })
        })
    }

    /// Refuses more than `most` lines of `things`, before any of them takes memory.
    pub fn refuse_over(&self, most: usize, things: &str) -> Result<()> {
        let could_have = memchr::memchr_iter(b'\n', self.text.as_bytes()).count() >= most;
        could_have.then(|| self.lines().nth(most)).flatten().map_or(Ok(()), |line| {
            Err(line.error(line.text, format!("the file has more than {most} {things}")))
        })
    }

    /// Refuses what a web server sent in place of the file that was asked for.
    pub fn refuse_web_page(&self) -> Result<()> {
        match self.lines().next() {
            Some(line) if line.text.starts_with('<') => Err(line
                .error(line.text, "this is an HTML or XML page")
                .help("the download probably failed; fetch the file again")),
            _ => Ok(()),
        }
    }
}

/// `text` with plain spaces and no characters of zero width, except in a pattern that
/// packets are searched for. Files that were joined have byte-order marks in the middle too.
fn visible(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    let (mut in_pattern, mut escaped) = (false, false);
    for c in text.chars() {
        match c {
            '\n' => in_pattern = false,
            '"' if in_pattern => in_pattern = escaped,
            '"' => in_pattern = plain.ends_with("-string ") || plain.ends_with("-string="),
            _ => {}
        }
        escaped = c == '\\' && !escaped;
        match c {
            '\u{feff}' | '\u{200b}' if !in_pattern => {}
            '\u{a0}' if !in_pattern => plain.push(' '),
            _ => plain.push(c),
        }
    }
    plain
}

/// A line of a [`Source`].
#[derive(Clone, Copy)]
pub struct Line<'a> {
    pub file: &'a Arc<str>,
    pub number: u32,
    pub text: &'a str,
}

impl Line<'_> {
    pub fn origin(&self) -> Origin {
        Origin { file: self.file.clone(), line: self.number }
    }

    /// A diagnostic that underlines `part`, which is a slice of the line.
    #[cold]
    pub fn error(&self, part: &str, message: impl Into<String>) -> Diagnostic {
        let start = part.as_ptr().addr().saturating_sub(self.text.as_ptr().addr());
        Diagnostic::new(message).at(&self.origin()).quoting(self.text, start..start + part.len())
    }
}

/// A user's value as a message shows it: in backquotes, and cut if it is long.
pub fn quoted(value: &str) -> String {
    match value.char_indices().nth(80) {
        Some((end, _)) => format!("`{}...`", &value[..end]),
        None => format!("`{value}`"),
    }
}

/// Several `values` as a message shows them. Only the first few are named.
pub fn listed<'a>(values: impl IntoIterator<Item = &'a str>) -> String {
    let mut values = values.into_iter();
    let named = Vec::from_iter(values.by_ref().take(8).map(quoted)).join(", ");
    match values.count() {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}

#[cfg(test)]
mod tests {
    use flate2::read::GzEncoder;
    use flate2::Compression;

    use super::*;

    fn text(bytes: &[u8]) -> Result<String> {
        Ok(Contents::read("f", bytes, 1 << 20)?.into_only_file()?.decode()?.text)
    }

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        read_up_to(GzEncoder::new(bytes, Compression::fast()), MAX_SIZE).unwrap()
    }

    #[test]
    fn every_encoding_gives_the_same_text() {
        let wide =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        let files: [Vec<u8>; 7] = [
            "\u{feff}a\r\n\u{feff}é\r\n".into(),
            "a\ré\r\x1a".into(),
            wide("\u{feff}a\r\né\r\n", u16::to_le_bytes),
            wide("\u{feff}a\né\n", u16::to_be_bytes),
            wide("a\né\n", u16::to_le_bytes),
            wide("a\né\n", u16::to_be_bytes),
            [gzip(b"a\n"), gzip("é\n".as_bytes())].concat(),
        ];
        for file in files {
            assert_eq!(text(&file).unwrap(), "a\né\n", "{file:?}");
        }
        assert_eq!(text(b"a # caf\xe9\nb").unwrap(), "a # caf\u{fffd}\nb");
    }

    #[test]
    fn damaged_and_oversized_files_are_refused() {
        let whole = gzip(b"192.0.2.1\n");
        for (file, cause) in [
            (&whole[..whole.len() - 1], "cut short"),
            (b"\xff\xfea\0b", "cut short"),
            (b"abc\0\0\0", "not text"),
            (b"PK\x03\x04", "zip"),
            (&gzip(&vec![b'a'; 2 << 20]), "more than 1 MiB"),
            (&gzip(&gzip(&vec![b'a'; 2 << 20])), "more than 1 MiB"),
            (&(0..5).fold(whole.clone(), |file, _| gzip(&file)), "more than 4 times"),
            (b"7z\xbc\xaf\x27\x1c", "7z; unpack it"),
            (&vec![b'a'; 2 << 20], "more than 1 MiB"),
            (&gzip(b"").repeat(1 << 16), "more than 1 MiB"),
        ] {
            assert!(text(file).unwrap_err().to_string().contains(cause), "{cause}");
        }
    }

    #[test]
    fn every_packing_obeys_the_limit() {
        for ending in ["xz", "zst", "bz2", "zip"] {
            let path = format!("tests/cases/lists/2-mebibytes.{ending}");
            let file = std::fs::read(tsfw_kit::files::root().join(path)).unwrap();
            assert!(text(&file).unwrap_err().to_string().contains("more than 1 MiB"), "{ending}");
            assert!(Contents::read("f", &file[..], 2 << 20).is_ok(), "{ending}");
        }
    }
}
