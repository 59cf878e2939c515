//! The values that statements take: a term, or what a map has for a key.

use tsfw_common::diagnostic::Result;
use tsfw_model::{Expression, Lookup};

use super::condition;
use super::cursor::Cursor;
use super::draft::Draft;
use super::expression::{self, Key, Term};
use super::shape::Data;
use super::types::Type;

/// Reads a value of type `wanted`.
pub fn value(
    cursor: &mut Cursor<'_, '_>,
    wanted: Type,
    draft: &mut Draft<'_>,
) -> Result<Expression> {
    let first = expression::term(cursor, Some(wanted))?;
    if let Some(constant) = first.constant() {
        return Ok(Expression::Constant(constant));
    }
    let key = expression::key_from(first, cursor)?;
    draft.read(&key)?;
    if cursor.peek() != "map" {
        return only(&key, wanted, cursor);
    }
    map(cursor, &key, Data::single(wanted), draft).map(Expression::Map)
}

/// Reads `map`, and the map that has `data` for `key`.
pub fn map(
    cursor: &mut Cursor<'_, '_>,
    key: &[Term<'_>],
    data: Data,
    draft: &Draft<'_>,
) -> Result<Box<Lookup>> {
    cursor.expect("map")?;
    condition::lookup(cursor, key, data, draft.scope)
}

/// The value of a `key` that no map follows. It must be one term, which suits the type `wanted`.
pub fn only(key: &Key<'_>, wanted: Type, cursor: &Cursor<'_, '_>) -> Result<Expression> {
    let [term] = &key[..] else { return Err(cursor.expected("`map`")) };
    let ty = term.ty;
    let is_number = ty.is_integer() || wanted.takes_any_number();
    if ty.field != wanted.field && !(is_number && ty.field.bits() <= wanted.field.bits()) {
        let message = format!("a value of type {} is not supported for {}", ty.name, wanted.name);
        return Err(term.at.error(message).lacking(format!("{} for {}", ty.name, wanted.name)));
    }
    term.number()
}
