//! Puts addresses in the place of the host names in `-s` and `-d`.

use std::net::IpAddr;

use rustc_hash::FxHashSet;
use tsfw_common::diagnostic::Result;
use tsfw_input::address;
use tsfw_input::resolve::is_host_name;

use super::builder::Scope;
use super::value;
use super::words::Word;

/// The text of the rule `words`, with addresses for the names in `list`, if that has any.
pub fn replace(words: &[Word<'_>], list: Word<'_>, scope: Scope<'_>) -> Result<Option<String>> {
    if list.items().all(|item| name_and_mask(item).is_none()) {
        return Ok(None);
    }
    let mut items = Vec::new();
    for item in list.items() {
        match name_and_mask(item) {
            Some((name, mask)) => items.extend(networks(name, mask, scope)?),
            None => items.push(item.raw.into()),
        }
    }
    // The list ends a word, which starts with its option if they are written as one.
    let spell = |word: &Word<'_>| match word.ends_where(list) {
        true => word.raw[..word.raw.len() - list.raw.len()].to_owned() + &items.join(","),
        false => word.raw.into(),
    };
    Ok(Some(Vec::from_iter(words.iter().map(spell)).join(" ")))
}

/// The halves of `NAME[/MASK]`. Before `/0` anything may stand, and it is not looked up.
fn name_and_mask(item: Word<'_>) -> Option<(Word<'_>, Option<Word<'_>>)> {
    let (name, mask) = item.raw.split_once('/').map_or((item.raw, None), |(a, b)| (a, Some(b)));
    let is_any = matches!(mask, Some("0" | "0.0.0.0" | "::"));
    (is_host_name(name) && !is_any).then(|| (item.part(name), mask.map(|mask| item.part(mask))))
}

/// The addresses of `name`, each with the `mask`. Those of one network count once.
fn networks(name: Word<'_>, mask: Option<Word<'_>>, scope: Scope<'_>) -> Result<Vec<String>> {
    let field = address::fields(scope.family)[0];
    let bits = mask.map_or(Ok(u128::MAX), |mask| value::mask(mask, scope.family, field))?;
    let (mut addresses, mut seen) =
        ((scope.resolve)(name.raw, &name.origin())?, FxHashSet::default());
    addresses.retain(|address| match address {
        IpAddr::V4(address) => seen.insert(u128::from(address.to_bits()) & bits),
        IpAddr::V6(address) => seen.insert(address.to_bits() & bits),
    });
    let suffix = mask.map_or(String::new(), |mask| format!("/{}", mask.raw));
    Ok(addresses.iter().map(|address| format!("{address}{suffix}")).collect())
}
