//! The elements of sets and maps, named or not.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_model::{Element, Provenance, Range, Ranges};

use super::cursor::Cursor;
use super::scope::Scope;
use super::shape::{Data, Shape};
use super::types::Type;
use super::{object, statement, verdict};

/// Reads some elements in braces, or one without.
pub fn parse(
    cursor: &mut Cursor<'_, '_>,
    shape: &Shape,
    scope: &Scope<'_>,
) -> Result<Vec<Element>> {
    let mut elements = as_written(cursor, shape, scope)?;
    for (column, ty) in shape.key.iter().enumerate().filter(|(_, ty)| ty.is_renumbered()) {
        for element in &mut elements {
            let values: Ranges = ty.in_model(element.key[column]).into_iter().collect();
            let [range] = values[..] else {
                let message = format!("the element is not one value of type {}", ty.name);
                return Err(Diagnostic::new(message).at(&element.origin));
            };
            element.key[column] = range;
        }
    }
    refuse_conflicts(&elements, shape)?;
    Ok(elements)
}

/// Like [`parse`], but leaves the keys in the numbers of `nft`.
pub fn as_written(
    cursor: &mut Cursor<'_, '_>,
    shape: &Shape,
    scope: &Scope<'_>,
) -> Result<Vec<Element>> {
    let mut elements = Vec::new();
    collect(cursor, shape, scope, &mut elements).map(|()| elements)
}

/// Refuses a map that has two verdicts or two values for one key.
pub fn refuse_conflicts(elements: &[Element], shape: &Shape) -> Result<()> {
    let what = match shape.data {
        Data::None => return Ok(()),
        Data::Verdicts => "verdict",
        Data::Values { .. } | Data::Objects(_) => "value",
    };
    let mut seen = FxHashMap::default();
    for element in elements {
        let first = *seen.entry(&element.key).or_insert(element);
        if !first.has_same_value(element) {
            let message = format!("the key has another {what} at {}", first.origin);
            return Err(Diagnostic::new(message).at(&element.origin));
        }
    }
    Ok(())
}

/// Braces nest where a variable that is a set stands among elements.
fn collect(
    cursor: &mut Cursor<'_, '_>,
    shape: &Shape,
    scope: &Scope<'_>,
    elements: &mut Vec<Element>,
) -> Result<()> {
    if !cursor.eat("{") {
        return element(cursor, shape, scope, false).map(|element| elements.push(element));
    }
    cursor.nested("}", |cursor| {
        while cursor.peek() != "}" {
            match cursor.peek() {
                "{" => collect(cursor, shape, scope, elements)?,
                _ => elements.push(element(cursor, shape, scope, true)?),
            }
            if !cursor.eat(",") && cursor.peek() != "}" {
                return Err(cursor.expected("`,` or `}`"));
            }
        }
        Ok(())
    })
}

fn element(
    cursor: &mut Cursor<'_, '_>,
    shape: &Shape,
    scope: &Scope<'_>,
    in_braces: bool,
) -> Result<Element> {
    let mut element =
        Element { origin: cursor.here().origin(), expires: shape.timeout, ..Element::default() };
    if cursor.eat("*") {
        element.key.extend(shape.key.iter().map(|ty| ty.domain()));
    }
    for ty in &shape.key[element.key.len()..] {
        if !element.key.is_empty() {
            cursor.expect(".")?;
        }
        element.key.push(ty.range(cursor)?);
    }
    if in_braces {
        options(cursor, shape, &mut element)?;
    }
    if !matches!(shape.data, Data::None) {
        cursor.expect(":")?;
    }
    match &shape.data {
        Data::None => {}
        Data::Verdicts => {
            element.verdict =
                verdict::parse(cursor, scope)?.ok_or_else(|| cursor.expected("a verdict"))?;
        }
        Data::Values { types, has_ranges } => element.data = values(cursor, types, *has_ranges)?,
        Data::Objects(kind) => {
            let (at, name) = (cursor.here(), cursor.name("a name")?);
            scope.object(at, kind, name)?;
            element.data = [Range::only(object::number(name))].into();
        }
    }
    Ok(element)
}

/// Reads the data of an element. It stays in the numbers of `nft`.
fn values(cursor: &mut Cursor<'_, '_>, types: &[Type], has_ranges: bool) -> Result<Box<[Range]>> {
    let mut values = Vec::with_capacity(types.len());
    for ty in types {
        if !values.is_empty() {
            cursor.expect(".")?;
        }
        values.push(if has_ranges { ty.range(cursor)? } else { Range::only(ty.bound(cursor)?) });
    }
    Ok(values.into())
}

fn options(cursor: &mut Cursor<'_, '_>, shape: &Shape, element: &mut Element) -> Result<()> {
    let mut remaining = None;
    loop {
        if matches!(cursor.peek(), "timeout" | "expires") && !shape.expires {
            return Err(cursor
                .here()
                .error("only a named set with `flags timeout` has elements that expire"));
        } else if cursor.eat("timeout") {
            element.expires =
                if cursor.eat("never") { None } else { duration(cursor)?.or(shape.timeout) };
        } else if cursor.eat("expires") {
            remaining = duration(cursor)?;
        } else if cursor.eat("comment") {
            element.comment = Some(cursor.word("a comment")?.into());
        } else if cursor.eat("counter") {
            cursor.skip_counts()?;
        } else if shape.lists_limits && statement::for_each_element(cursor, &mut None)? {
            element.provenance = Provenance::Added;
        } else {
            element.expires = remaining.or(element.expires);
            return refuse_statement(cursor);
        }
    }
}

/// Refuses a statement that each element is to have for itself, if one comes next.
fn refuse_statement(cursor: &Cursor<'_, '_>) -> Result<()> {
    let name = match cursor.peek() {
        "ct" => "ct count",
        name @ ("limit" | "quota" | "last") => name,
        _ => return Ok(()),
    };
    let error = cursor.here().error(format!("`{name}` on an element is not supported"));
    Err(error.lacking(format!("{name} on an element")))
}

/// Reads a time such as `1h30m`. No time at all is `None`.
pub fn duration(cursor: &mut Cursor<'_, '_>) -> Result<Option<Duration>> {
    let time = cursor.rest().first().and_then(|token| milliseconds(token.value()?));
    let time = time.ok_or_else(|| cursor.expected("a time such as `1h30m`"))?;
    cursor.skip(1);
    Ok((time > 0).then(|| Duration::from_millis(time)))
}

fn milliseconds(mut text: &str) -> Option<u64> {
    const UNITS: [(&str, u64); 6] =
        [("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000), ("", 1000)];
    let mut total = 0u64;
    while !text.is_empty() {
        let (digits, rest) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let (rest, scale) =
            UNITS.iter().find_map(|&(unit, scale)| Some((rest.strip_prefix(unit)?, scale)))?;
        total = total.checked_add(digits.parse::<u64>().ok()?.checked_mul(scale)?)?;
        text = rest;
    }
    // The kernel's clock counts nanoseconds.
    total.checked_mul(1_000_000).map(|_| total)
}
