//! The values of options.

use smallvec::smallvec;
use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_input::address::{self, Network};
use tsfw_input::names::{self, Names};
use tsfw_model::{Element, Family, Field, Lookup, Match, Range, SetRef, TableFamily};

use super::words::Word;

/// A number from 0 to `max`.
pub fn number(word: Word<'_>, max: u32) -> Result<u32> {
    let number = names::number(&word.text()).and_then(|number| number.try_into().ok());
    number
        .filter(|&number| number <= max)
        .ok_or_else(|| word.is_not(format_args!("a number from 0 to {max}")))
}

/// A number from 1 to `max`.
pub fn positive(word: Word<'_>, max: u32) -> Result<u32> {
    let number = number(word, max).ok().filter(|&number| number != 0);
    number.ok_or_else(|| word.is_not(format_args!("a number from 1 to {max}")))
}

/// Reads `VALUE[/MASK]`, each up to `max`, which is also the mask if none is given.
pub fn with_mask(word: Word<'_>, max: u32) -> Result<(u32, u32)> {
    let number = |text| number(word.part(text), max);
    match word.raw.trim_matches('"').split_once('/') {
        Some((value, mask)) => Ok((number(value)?, number(mask)?)),
        None => Ok((number(word.raw)?, max)),
    }
}

/// Reads `COUNT[/UNIT]`, of up to `max` a second. Returns the count and the unit's seconds.
pub fn rate(word: Word<'_>, max: u32) -> Result<(u32, u32)> {
    const UNITS: Names = &[("second", 1), ("minute", 60), ("hour", 3600), ("day", 86_400)];
    let text = word.raw.trim_matches('"');
    let (count, unit) = text.split_once('/').unwrap_or((text, "s"));
    let seconds = abbreviation(word.part(unit), UNITS)?;
    let count = count.parse().ok().filter(|it| (1..=max.saturating_mul(seconds)).contains(it));
    let fault = || word.is_not(format_args!("a rate above 0, of at most {max} a second"));
    Ok((count.ok_or_else(fault)?, seconds))
}

/// The number of one of `names`.
pub fn keyword(word: Word<'_>, names: Names) -> Result<u32> {
    names::find(names, &word.text()).ok_or_else(|| word.is_not(one_of(names)))
}

/// Like [`keyword`], but the start of a name will do.
pub fn abbreviation(word: Word<'_>, names: Names) -> Result<u32> {
    let text = word.text().to_ascii_lowercase();
    let mut longer = names.iter().filter(|(name, _)| name.starts_with(&text));
    match longer.next() {
        Some(&(_, first)) if longer.all(|&(_, number)| number == first) => Ok(first),
        _ => keyword(word, names),
    }
}

fn one_of(names: Names) -> String {
    format!("one of {}", Vec::from_iter(names.iter().map(|(name, _)| *name)).join(", "))
}

/// The union of the bits that a list of `names` stands for.
pub fn flags(word: Word<'_>, names: Names) -> Result<u32> {
    word.items().try_fold(0, |bits, item| Ok(bits | keyword(item, names)?))
}

/// The values whose bits are set in `bits`.
pub fn members(bits: u32) -> impl Iterator<Item = Range> {
    (0..32).filter(move |bit| bits >> bit & 1 != 0).map(Range::only)
}

/// One value or two with `separator` between them, either of which may be left out.
pub fn range<'a>(
    word: Word<'a>,
    separator: char,
    max: u32,
    bound: impl Fn(Word<'a>) -> Result<u32>,
) -> Result<Range> {
    let Some((low, high)) = word.raw.trim_matches('"').split_once(separator) else {
        return bound(word).map(|only| Range::only(only.into()));
    };
    let bound =
        |text: &'a str, default| if text.is_empty() { Ok(default) } else { bound(word.part(text)) };
    match (bound(low, 0)?, bound(high, max)?) {
        (low, high) if low <= high => Ok(Range::new(low.into(), high.into())),
        _ => Err(word.is_not("a range: it ends before it starts")),
    }
}

/// A port or a range of them, by number or by name.
pub fn ports(word: Word<'_>) -> Result<Range> {
    range(word, ':', 0xffff, |word| registered(word, 0xffff, names::service, "service"))
}

/// The number of a protocol; 0 for `all`.
pub fn protocol(word: Word<'_>) -> Result<u8> {
    const OWN: Names = &[("all", 0), ("mh", 135), ("ipv6-mh", 135)];
    let find =
        |name: &str| names::find(OWN, name).or_else(|| names::protocol(&name.to_lowercase()));
    registered(word, 0xff, find, "protocol").map(|number| number as u8)
}

/// A number up to `max`, or a name that `find` knows for a `kind` of thing.
pub fn registered(
    word: Word<'_>,
    max: u32,
    find: fn(&str) -> Option<u32>,
    kind: &str,
) -> Result<u32> {
    let text = word.text();
    if names::number(&text).is_some() {
        return number(word, max);
    }
    let found = find(&text).filter(|&number| number <= max);
    found.ok_or_else(|| word.is_not(format_args!("a number or the name of a known {kind}")))
}

/// The name that users know `family` by.
pub fn family_name(family: Family) -> &'static str {
    if family == Family::V4 {
        "IPv4"
    } else {
        "IPv6"
    }
}

/// One address of `family`.
pub fn host(word: Word<'_>, family: Family) -> Result<u128> {
    let mut text = word.text();
    // `10.1/16` leaves out the zeros.
    if family == Family::V4 && text.bytes().all(|byte| byte == b'.' || byte.is_ascii_digit()) {
        (text.matches('.').count()..3).for_each(|_| text.to_mut().push_str(".0"));
    }
    match address::host(&text).map_err(|why| word.error(why))? {
        (found, address) if found == family => Ok(address),
        _ => Err(wrong_family(word, family)),
    }
}

/// Says that `word` has no place among rules for `family`.
pub fn wrong_family(word: Word<'_>, family: Family) -> Diagnostic {
    word.is_not(format_args!("for {}, as this table or set is", family_name(family)))
}

/// That the address in `field` is in a network, whose mask may have gaps. `None` for `/0`.
pub fn network(word: Word<'_>, family: Family, field: Field) -> Result<Option<Match>> {
    let text = word.raw.trim_matches('"');
    let (address, mask) = match text.split_once('/') {
        Some((address, written)) => (address, mask(word.part(written), family, field)?),
        None => (text, field.domain().high),
    };
    if mask == 0 {
        return Ok(None);
    }
    Ok(Some(masked(field, mask, host(word.part(address), family)? & mask)))
}

/// A mask for the addresses in `field`: one of them, or the length of a prefix.
pub fn mask(word: Word<'_>, family: Family, field: Field) -> Result<u128> {
    if word.raw.contains(['.', ':']) {
        return host(word, family);
    }
    Ok(Range::prefix(field.domain().high, number(word, field.bits())?, field.bits()).low)
}

/// That the bits of `field` under `mask` are `value`; as a range where that is one.
pub fn masked(field: Field, mask: u128, value: u128) -> Match {
    let range = Range::new(value, value | field.domain().high & !mask);
    if range.is_prefix() && value & !mask == 0 {
        Match::In(field, range.into())
    } else {
        Match::bits(field, mask, value)
    }
}

/// An address, a network or a range of `family`.
pub fn addresses(word: Word<'_>, family: Family) -> Result<Range> {
    match Network::parse(&word.text()).map_err(|why| word.error(why))? {
        network if network.family == family => Ok(network.range),
        _ => Err(wrong_family(word, family)),
    }
}

/// The condition that the two `fields` lie in one of the `pairs` of ranges.
pub fn either(fields: [Field; 2], pairs: impl Iterator<Item = [Range; 2]>) -> Match {
    let elements = pairs.map(|[a, b]| Element { key: smallvec![a, b], ..Element::default() });
    let lookup = Lookup::of(fields, SetRef::Anonymous(elements.collect()));
    Match::Member { lookup, negated: false }
}

/// The family of the tables that hold the rules and sets of `family`.
pub fn table_family(family: Family) -> TableFamily {
    if family == Family::V4 {
        TableFamily::Ip
    } else {
        TableFamily::Ip6
    }
}
