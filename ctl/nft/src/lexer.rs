//! Cuts text into tokens.
//!
//! A word runs as far as it can, so `10.0.0.0/8` and `1024-65535` are one token
//! each. Only the type of the field that it is compared with says what it means.

use tsfw_common::diagnostic::{Diagnostic, Origin, Result};
use tsfw_input::source::{quoted, Line, Source};

/// The most bytes on each side of a token that an error looks at.
const EXCERPT: usize = 1024;

/// A word, a quoted string, a `$variable`, an operator or a line feed.
#[derive(Clone, Copy)]
pub struct Token<'a> {
    /// As written, with any quotes.
    pub text: &'a str,
    pub source: &'a Source,
    pub line: u32,
    /// Whether white space came before it.
    pub spaced: bool,
}

impl<'a> Token<'a> {
    /// What a word or a string says; `None` for an operator.
    pub fn value(&self) -> Option<&'a str> {
        match self.text.as_bytes() {
            [b'"', ..] => Some(&self.text[1..self.text.len() - 1]),
            [first, ..] if is_word(*first) => Some(self.text),
            [b':', _, ..] => Some(self.text),
            [b'[', .., b']'] => Some(&self.text[1..self.text.len() - 1]),
            _ => None,
        }
    }

    pub fn origin(&self) -> Origin {
        Origin { file: self.source.name.clone(), line: self.line }
    }

    /// A diagnostic that underlines the token.
    #[cold]
    pub fn error(&self, message: impl Into<String>) -> Diagnostic {
        let all = &self.source.text;
        let at = self.text.as_ptr().addr() - all.as_ptr().addr();
        // A whole script may be one line, with a fault in each of its rules.
        let from = all.floor_char_boundary(at.saturating_sub(EXCERPT));
        let to = all.ceil_char_boundary(all.len().min(at + EXCERPT));
        let start = all[from..at].rfind('\n').map_or(from, |end| from + end + 1);
        let text = all[start..to].lines().next().unwrap_or_default();
        Line { file: &self.source.name, number: self.line, text }.error(self.text, message)
    }

    /// Refuses `what`, which is valid for `nft`.
    pub fn unsupported(&self, what: &str) -> Diagnostic {
        self.error(format!("{} is not supported", quoted(what))).lacking(what)
    }
}

/// `tokens` as one line that gives the same tokens again.
pub fn spell(tokens: &[Token<'_>]) -> String {
    let mut line = String::with_capacity(tokens.iter().map(|token| token.text.len() + 1).sum());
    for token in tokens {
        if token.spaced && !line.is_empty() {
            line.push(' ');
        }
        line.push_str(token.text);
    }
    line
}

/// A position in a source.
#[derive(Clone, Copy)]
pub struct Lexer<'a> {
    source: &'a Source,
    rest: &'a str,
    line: u32,
}

impl<'a> Lexer<'a> {
    pub fn new(source: &'a Source) -> Self {
        Self { source, rest: &source.text, line: source.first_line }
    }

    /// The next token, unless the source has ended.
    pub fn token(&mut self) -> Result<Option<Token<'a>>> {
        let spaced = self.skip_blanks();
        let bytes = self.rest.as_bytes();
        let len = match *bytes {
            [] => return Ok(None),
            [b'"', ..] => match self.rest[1..].find(['"', '\n']) {
                Some(end) if bytes[end + 1] == b'"' => end + 2,
                _ => return Err(self.take(1, spaced).error("the string does not end on its line")),
            },
            [b'#', ..] => self.rest.find('\n').unwrap_or(self.rest.len()),
            [b'[', ..] => bracketed_length(bytes).unwrap_or(1),
            [b'$' | b'@', ref name @ ..] => 1 + run(name, is_word),
            [b'=' | b'!' | b'<' | b'>', b'=', ..] | [b'<', b'<', ..] | [b'>', b'>', ..] => 2,
            [first, ..] if is_word(first) || first == b':' => word_length(bytes).max(1),
            _ => self.rest.ceil_char_boundary(1),
        };
        let token = self.take(len, spaced);
        self.line += u32::from(token.text == "\n");
        Ok(Some(token))
    }

    fn take(&mut self, len: usize, spaced: bool) -> Token<'a> {
        let text;
        (text, self.rest) = self.rest.split_at(len);
        Token { text, source: self.source, line: self.line, spaced }
    }

    /// Skips white space, comments and escaped line feeds, and says if there were any.
    fn skip_blanks(&mut self) -> bool {
        let before = self.rest.len();
        loop {
            let len = match self.rest.as_bytes() {
                [b' ' | b'\t' | b'\x0c', ..] => 1,
                [b'#', ..] if !self.comment_hides_rule() => {
                    self.rest.find('\n').unwrap_or(self.rest.len())
                }
                [b'\\', b'\n', ..] => {
                    self.line += 1;
                    2
                }
                _ => return self.rest.len() < before,
            };
            self.rest = &self.rest[len..];
        }
    }

    /// Whether the comment that comes next is the rest of a rule, and so a token.
    ///
    /// Before version 1.0.6, `nft` printed an extension of iptables-nft behind a `#`, in the
    /// middle of its rule. Such a rule always has a counter.
    fn comment_hides_rule(&self) -> bool {
        #[rustfmt::skip]
        const EXTENSIONS: [&str; 7] = [
            "xt_", "match-set ", "! match-set ", "recent: ", "PHYSDEV ", "STRING match ",
            "policy match ",
        ];
        let comment = self.rest[1..].trim_start_matches(' ');
        if !EXTENSIONS.iter().any(|start| comment.starts_with(start)) {
            return false;
        }
        let before = &self.source.text[..self.source.text.len() - self.rest.len()];
        let line = [before.rsplit('\n').next(), comment.lines().next()];
        line.into_iter().flatten().any(|part| part.contains("counter packets "))
    }
}

/// The length of an IPv6 address in brackets.
fn bracketed_length(bytes: &[u8]) -> Option<usize> {
    let inside = run(&bytes[1..], |byte| byte.is_ascii_hexdigit() || b":.".contains(&byte));
    (bytes.get(1 + inside) == Some(&b']') && bytes[1..=inside].contains(&b':'))
        .then_some(inside + 2)
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.' | b'/' | b'-' | b'*')
}

fn run(bytes: &[u8], belongs: impl Fn(u8) -> bool) -> usize {
    bytes.iter().position(|&byte| !belongs(byte)).unwrap_or(bytes.len())
}

/// Colons belong to a word only in an IPv6 or Ethernet address: `22:accept` is three tokens.
fn word_length(bytes: &[u8]) -> usize {
    /// More than the longest range of addresses.
    const LONGEST: usize = 100;
    let plain = run(bytes, is_word);
    if bytes.get(plain) != Some(&b':') {
        return plain;
    }
    let in_address = |byte: u8| byte.is_ascii_hexdigit() || b":./-".contains(&byte);
    let mut address = &bytes[..run(&bytes[..bytes.len().min(LONGEST)], in_address)];
    if bytes.get(address.len()).is_some_and(|&next| is_word(next)) {
        // The run went on into a verdict, such as the `acce` of `accept`.
        address = &address[..address.iter().rposition(|&byte| byte == b':').unwrap_or(0)];
    } else if address.ends_with(b":") && !address.ends_with(b"::") {
        address = &address[..address.len() - 1];
    }
    if address.iter().filter(|&&byte| byte == b':').count() >= 2 {
        address.len()
    } else {
        plain
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn colons_part_keys_from_verdicts_but_not_addresses() {
        let source =
            Source::new("f", "22:accept,::1:drop fe80::/10: a:b:c:d:e:f : \\\n!=\"#\"$x# y");
        let mut lexer = Lexer::new(&source);
        let tokens: Vec<_> =
            std::iter::from_fn(|| lexer.token().unwrap()).map(|t| t.text).collect();
        assert_eq!(
            tokens.join(" "),
            "22 : accept , ::1 : drop fe80::/10 : a:b:c:d:e:f : != \"#\" $x"
        );
    }
}
