//! Compares what packets have added to the sets of tsfw and of nftables.

use std::collections::BTreeSet;

use serde::Deserialize;
use tsfw_kit::host::Host;

#[derive(Deserialize)]
struct Listing {
    sets: Vec<Set>,
}

#[derive(Deserialize)]
struct Set {
    family: String,
    table: String,
    set: String,
    elements: usize,
    learned: Option<usize>,
    #[serde(default)]
    entries: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    text: String,
}

/// Panics unless each set that only packets fill has the same keys in both. Returns how many.
pub fn compare(ours: &Host, theirs: &Host) -> usize {
    let Listing { sets } = ours.tsctl("show --json --elements").json();
    let compare = |Set { family, table, set, entries, .. }: &Set| {
        let name = format!("{family} {table} {set}");
        let listing = theirs.sh(&format!("nft list set {name} || nft list meter {name}")).ok();
        let elements = listing.split_once("elements = {").map(|(_, rest)| rest.split('}').next());
        let expected = elements.flatten().into_iter().flat_map(|list| list.split(','));
        let seen = BTreeSet::from_iter(entries.iter().map(|entry| key(&entry.text)));
        assert_eq!(seen, expected.map(key).collect(), "{name}: tsfw is on the left");
        seen.len()
    };
    sets.iter().filter(|set| set.learned == Some(set.elements)).map(compare).sum()
}

/// An element without its timeout and its limit.
fn key(element: &str) -> Vec<&str> {
    let options = ["timeout", "expires", "limit", "ct", "counter", "quota"];
    element.split_whitespace().take_while(|word| !options.contains(word)).collect()
}
