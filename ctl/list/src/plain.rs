//! Reads a file whose every line is one entry, with nothing beside it that could bear on it.
//!
//! The largest lists are like that, and need only this one pass.

use tsfw_input::address::{self, Network};
use tsfw_input::source::Source;

use crate::entries::Entries;
use crate::spelling::is_host;

/// Gives up at any other kind of line, or if a column of numbers may tell the sizes of networks.
pub fn read(source: &Source, entries: &mut Entries<'_>) -> Option<()> {
    let mut numbers = HostNumbers::default();
    for line in source.lines() {
        let ipv4 = Network::leading_ipv4(line.text).filter(|(_, rest)| !rest.starts_with('-'));
        let (network, rest) = ipv4.or_else(|| {
            let end = line.text.bytes().position(|byte| byte.is_ascii_whitespace());
            let (text, rest) = line.text.split_at(end.unwrap_or(line.text.len()));
            Some((Network::parse(text).ok()?, rest))
        })?;
        if !rest.is_empty() && !is_comment(rest) {
            let digits = rest.trim_ascii_start();
            if digits.len() == rest.len() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
                return None;
            }
            if is_host(network) {
                numbers.add(digits.parse().ok()?);
            }
        }
        entries.add(line, &line.text[..line.text.len() - rest.len()], network);
    }
    numbers.are_remarks().then_some(())
}

#[inline]
fn is_comment(rest: &str) -> bool {
    let text = rest.trim_ascii_start();
    match text.as_bytes() {
        [b'#', ..] | [b'/', b'/', ..] => true,
        [b';', ..] => {
            let (is_apart, comment) = (text.len() < rest.len(), text[1..].trim_ascii_start());
            is_apart && !address::starts_with_host(comment) && comment.parse::<u32>().is_err()
        }
        _ => false,
    }
}

/// The numbers beside single addresses. Beside a network, a number is only a remark, such as its AS.
#[derive(Default)]
struct HostNumbers {
    all: usize,
    /// Those that are neither a prefix length nor the size of a network.
    others: usize,
}

impl HostNumbers {
    fn add(&mut self, number: u32) {
        self.all += 1;
        self.others += usize::from(number > 128 && !number.is_multiple_of(64));
    }

    /// Whether the [survey](crate::survey) is sure to take them for remarks too.
    fn are_remarks(&self) -> bool {
        2 * self.others >= self.all
    }
}
