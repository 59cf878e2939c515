//! Named sets and verdict maps.

use rustc_hash::FxHashSet;
use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_model::Element;

use super::cursor::Cursor;
use super::element;
use super::lexer::{spell, Token};
use super::parsed::{Edit, ParsedSet};
use super::scope::Scope;
use super::shape::Shape;
use super::{selector, types};

/// The most unknown types that are named in one declaration.
const MAX_FAULTS: usize = 16;

/// Whether `set` is a map to anything but verdicts. Only rules that rewrite packets use those.
pub fn maps_to_data(set: &ParsedSet<'_>) -> bool {
    let types = set.options.iter().filter(|tokens| is_type(tokens));
    types
        .flat_map(|tokens| tokens.windows(2))
        .any(|pair| pair[0].text == ":" && pair[1].text != "verdict")
}

fn is_type(tokens: &[Token<'_>]) -> bool {
    matches!(tokens[0].text, "type" | "typeof")
}

/// The shape that the options of `set` give it, and those options on one line.
pub fn declaration(set: &ParsedSet<'_>) -> Result<(Shape, String)> {
    let (types, options): (Vec<_>, Vec<_>) = set.options.iter().partition(|tokens| is_type(tokens));
    let first = types.first().ok_or_else(|| set.at.error("the set has no `type`"))?;
    // Whatever becomes of the type, the options may have faults of their own.
    let mut faults = Vec::new();
    let declared = key(Cursor::new(first)).map_err(|fault| faults.push(fault));
    let (mut shape, mut line) = declared.unwrap_or_default();
    for again in types[1..].iter().filter(|_| faults.is_empty()) {
        if key(Cursor::new(again))?.0.type_name() != shape.type_name() {
            return Err(
                again[0].error(format!("the set has another type at {}", first[0].origin()))
            );
        }
    }
    for tokens in options {
        faults.extend(option(Cursor::new(tokens), &mut shape).err());
        let text = format!(" {};", spell(tokens));
        if !line.contains(&text) {
            line += &text;
        }
    }
    Diagnostic::refuse_all(faults).map(|()| (shape, line))
}

/// Reads `type` or `typeof`, and spells it in one way.
fn key(mut cursor: Cursor<'_, '_>) -> Result<(Shape, String)> {
    let keyword = cursor.word("`type`")?;
    let mut shape = Shape::default();
    let (mut names, mut unknown) = (Vec::new(), Vec::new());
    if keyword == "typeof" {
        for selector in selector::concatenation(&mut cursor)? {
            shape.key.push(selector.ty);
            names.push(format!(
                "{}{}",
                if selector.name.contains([' ', '@']) { "" } else { "meta " },
                selector.name
            ));
        }
    }
    while names.is_empty() || cursor.eat(".") {
        let at = cursor.here();
        let name = cursor.word("a type")?;
        match types::NAMED.iter().find(|ty| ty.name == name) {
            Some(&ty) => shape.key.push(ty),
            None => unknown.push((at, name)),
        }
        names.push(name.into());
    }
    let unknown = unknown.into_iter().take(MAX_FAULTS);
    Diagnostic::refuse_all(unknown.map(|(at, name)| at.unsupported(&format!("type {name}"))))?;
    shape.is_map = cursor.eat(":");
    if shape.is_map {
        cursor.expect("verdict")?;
    }
    cursor.end()?;
    let data = if shape.is_map { " : verdict" } else { "" };
    Ok((shape, format!("{keyword} {}{data};", names.join(" . "))))
}

fn option(mut cursor: Cursor<'_, '_>, shape: &mut Shape) -> Result<()> {
    const FLAGS: [(&str, bool); 4] =
        [("constant", false), ("dynamic", false), ("interval", false), ("timeout", true)];
    let at = cursor.here();
    element::refuse_statement(&cursor)?;
    match cursor.word("an option of a set")? {
        "flags" => loop {
            shape.expires |=
                cursor.choose(&FLAGS).ok_or_else(|| cursor.expected("a flag of a set"))?;
            if !cursor.eat(",") {
                break;
            }
        },
        "timeout" => (shape.expires, shape.timeout) = (true, element::duration(&mut cursor)?),
        // These tune how nftables stores a set.
        "gc-interval" | "size" | "policy" | "comment" => drop(cursor.word("a value")?),
        "auto-merge" => {}
        "counter" => element::refuse_statement(&cursor)?,
        other => return Err(at.unsupported(other)),
    }
    cursor.end()
}

/// The elements that are left after `edits`.
pub fn elements(edits: Vec<Edit<'_>>, shape: &Shape, scope: &Scope<'_>) -> Result<Vec<Element>> {
    let mut elements = Vec::new();
    for Edit { deletes, tokens } in edits {
        let mut cursor = Cursor::new(&tokens);
        // A deletion may leave out the verdicts.
        let is_map = shape.is_map && (!deletes || tokens.iter().any(|token| token.text == ":"));
        let listed = element::parse(&mut cursor, &Shape { is_map, ..shape.clone() }, scope)?;
        cursor.end()?;
        if deletes {
            delete(&mut elements, &listed)?
        } else {
            elements.extend(listed)
        }
    }
    if shape.is_map {
        element::refuse_conflicts(&elements)?;
    }
    Ok(elements)
}

fn delete(elements: &mut Vec<Element>, listed: &[Element]) -> Result<()> {
    let keys: FxHashSet<_> = listed.iter().map(|element| &element.key).collect();
    let found: FxHashSet<_> = elements
        .extract_if(.., |element| keys.contains(&element.key))
        .map(|element| element.key)
        .collect();
    match listed.iter().find(|element| !found.contains(&element.key)) {
        Some(missing) => Err(Diagnostic::new("the set has no such element").at(&missing.origin)),
        None => Ok(()),
    }
}
