//! Selectors: the parts of a packet that a rule can name. Their tables are in `fields`.

use std::sync::{LazyLock, Mutex, PoisonError};

use rustc_hash::FxHashMap;
use tsfw_common::diagnostic::Result;
use tsfw_model::Field;

use super::cursor::Cursor;
pub use super::fields::row::{Header, Selector};
use super::fields::{self, options};
use super::lexer::spell;

/// The selector that `words` start with and how many of them it takes, unless it is in the key.
pub fn outside_key(words: &[&str]) -> Option<(&'static Selector, usize)> {
    let meta = usize::from(words.first() == Some(&"meta"));
    fields::all().filter(|row| !row.field.is_in_key()).find_map(|row| {
        let name: Vec<_> = row.name.split(' ').collect();
        let skipped = if name.len() == 1 { meta } else { 0 };
        words[skipped..].starts_with(&name).then_some((row, skipped + name.len()))
    })
}

/// Reads one selector.
pub(crate) fn selector(cursor: &mut Cursor<'_, '_>) -> Result<&'static Selector> {
    let start = *cursor;
    if let Some(selector) = options::parse(cursor)? {
        let len = start.rest().len() - cursor.rest().len();
        return Ok(keep(spell(&start.rest()[..len]), selector));
    }
    // The names of one word are those of `meta`, which may stand before them.
    let mut after_meta = start;
    let meta = usize::from(after_meta.eat("meta"));
    let (first, key) = (start.peek(), after_meta.peek());
    let mut known_words = meta;
    for selector in fields::all().filter(|row| row.name.starts_with(first) || row.name == key) {
        let mut ahead = if selector.name == key { after_meta } else { start };
        if selector.name.split(' ').all(|word| ahead.eat(word)) {
            *cursor = ahead;
            return Ok(selector);
        }
        known_words = known_words.max(start.rest().len() - ahead.rest().len());
    }
    *cursor = after_meta;
    let tokens = start.rest();
    if tokens.first().is_none_or(|token| token.value().is_none() && !token.text.starts_with('@')) {
        return Err(start.expected("a match or a verdict"));
    }
    let mut len = tokens.len().min(known_words + 1);
    if tokens[0].text == "fib" {
        let result = tokens
            .iter()
            .skip(2)
            .position(|token| matches!(token.text, "type" | "oif" | "oifname"));
        len = result.map_or(len, |at| at + 3);
    }
    Err(start.here().unsupported(&spell(&tokens[..len])))
}

/// Gives `selector` its `name`, and has it last as the rows of the tables do. Each is kept once.
fn keep(name: String, selector: Selector) -> &'static Selector {
    type Kept = FxHashMap<(String, Field), &'static Selector>;
    static KEPT: LazyLock<Mutex<Kept>> = LazyLock::new(Mutex::default);
    let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
    kept.entry((name, selector.field)).or_insert_with_key(|(name, _)| {
        Box::leak(Box::new(Selector { name: name.clone().leak(), ..selector }))
    })
}
