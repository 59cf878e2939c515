//! Formats with a fixed layout: the registries' statistics, Tor's exits, P2P and eMule.

use tsfw_input::source::{quoted, Line};
use tsfw_model::Family;

use crate::entries::Entries;
use crate::words::Mark;
use crate::{cells, spelling};

type Reader = fn(Line<'_>, &mut Entries<'_>);

/// What reads each line of the file that `sample` is from, if it is in one of these formats.
pub fn reader(sample: &[Line<'_>]) -> Option<Reader> {
    let most = |fits: fn(&str) -> bool| {
        2 * sample.iter().filter(|line| fits(line.text)).count() >= sample.len()
    };
    if most(|text| delegation(text).is_some()) {
        Some(read_delegation)
    } else if most(|text| text.split(' ').next().is_some_and(|word| TOR_WORDS.contains(&word))) {
        Some(read_tor)
    } else if most(is_emule) {
        Some(read_emule)
    } else if most(is_p2p) {
        Some(read_p2p)
    } else {
        None
    }
}

/// The type, start and size in `ripencc|NL|ipv4|192.0.2.0|256|20100101|assigned`.
fn delegation(text: &str) -> Option<[&str; 3]> {
    let mut cells = text.split('|').map(str::trim_ascii);
    let [registry, _country, kind, start, size] = std::array::from_fn(|_| cells.next());
    let is_known = ["asn", "ipv4", "ipv6"]
        .iter()
        .any(|known| kind.is_some_and(|it| it.eq_ignore_ascii_case(known)));
    (is_known && spelling::network(registry?).is_none()).then_some([kind?, start?, size?])
}

/// The size of an IPv4 block is a count of addresses, and that of an IPv6 block a prefix length.
fn read_delegation(line: Line<'_>, entries: &mut Entries<'_>) {
    let Some([kind, start, size]) = delegation(line.text) else {
        let version = line.text.split_once('|').map(|(version, _)| version.parse::<f32>());
        if !matches!(version, Some(Ok(_))) {
            entries.refuse(line, line.text, "this is not a record of a registry");
        }
        return;
    };
    if kind.eq_ignore_ascii_case("asn") || start == "*" {
        return;
    }
    if line.text.split('|').count() < 6 {
        return entries.refuse(line, size, "the record is incomplete; the file may be cut short");
    }
    let Some(first) = entries.parse(line, start) else { return };
    let network = size.parse().ok().and_then(|size: u32| match first.network.family {
        Family::V4 => spelling::with_count(first.network, size.into()),
        Family::V6 => spelling::with_length(first.network, size),
    });
    match network {
        Some(network) => entries.add(line, start, network),
        None => entries.refuse(line, size, format!("{} is not the size of a block", quoted(size))),
    }
}

const TOR_WORDS: [&str; 6] =
    ["ExitAddress", "ExitNode", "Published", "LastStatus", "Downloaded", "@type"];

fn read_tor(line: Line<'_>, entries: &mut Entries<'_>) {
    let mut words = line.text.split_ascii_whitespace();
    match words.next() {
        Some("ExitAddress") => entries.read(line, words.next().unwrap_or(""), Mark::None),
        Some(word) if TOR_WORDS.contains(&word) => {}
        _ => entries.refuse(line, line.text, "this is not a line of Tor's list of exits"),
    }
}

/// Whether `text` is like `Some name:192.0.2.0-192.0.2.255`.
fn is_p2p(text: &str) -> bool {
    let starts_with_entry = || spelling::network(cells::word(text).0).is_some();
    text.rsplit_once(':').is_some_and(|(_, range)| {
        range.contains('-') && spelling::network(range.trim_ascii()).is_some()
    }) && !starts_with_entry()
}

fn read_p2p(line: Line<'_>, entries: &mut Entries<'_>) {
    let is_bare = spelling::network(line.text).is_some();
    let named = line.text.rsplit_once(':').filter(|_| !is_bare);
    match named.map(|(_, range)| range.trim_ascii()) {
        Some(range) if !range.contains('-') => {
            entries.refuse(line, range, format!("{} is not a range", quoted(range)));
        }
        range => entries.read(line, range.unwrap_or(line.text), Mark::None),
    }
}

/// The range and the level in `192.000.002.000 - 192.000.002.255 , 000 , Some name`.
fn emule(text: &str) -> Option<(&str, u8)> {
    let mut cells = text.split(',').map(str::trim_ascii);
    let (range, level) = (cells.next()?, cells.next()?);
    (range.contains('-') && level.len() == 3).then_some((range, level.parse().ok()?))
}

/// Other files have a range and a number too, but neither the padding nor the spaces.
fn is_emule(text: &str) -> bool {
    let is_padded = || spelling::first_quad(text).is_some_and(|quad| quad.len() == 15);
    emule(text).is_some() && (text.contains(" , ") || is_padded())
}

/// A level above 127 lets the range through.
fn read_emule(line: Line<'_>, entries: &mut Entries<'_>) {
    let mut cells = line.text.split(',').map(str::trim_ascii);
    let range = cells.next().unwrap_or(line.text);
    let allows = cells.next().and_then(|level| level.parse::<u8>().ok()) > Some(127);
    entries.read(line, range, if allows { Mark::Allow } else { Mark::None });
}
