//! What follows a selector in a rule: a mask, an operator and what to compare with.

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_model::{Field, Lookup, Match, Range, Ranges, SetRef};

use super::cursor::Cursor;
use super::element;
use super::scope::Scope;
use super::selector::Selector;
use super::shape::Shape;
use super::value::single;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    /// Equality; but for unmasked flags, that any of them is set.
    Implicit,
    Equal,
    Unequal,
    /// That none of the flags is set.
    Clear,
    Less,
    Greater,
    AtMost,
    AtLeast,
}

#[rustfmt::skip]
const OPERATORS: [(&str, Operator); 14] = [
    ("==", Operator::Equal), ("eq", Operator::Equal),
    ("!=", Operator::Unequal), ("ne", Operator::Unequal),
    ("!", Operator::Clear), ("not", Operator::Clear),
    ("<", Operator::Less), ("lt", Operator::Less),
    (">", Operator::Greater), ("gt", Operator::Greater),
    ("<=", Operator::AtMost), ("le", Operator::AtMost),
    (">=", Operator::AtLeast), ("ge", Operator::AtLeast),
];

/// A comparison of one field, in the numbers of `nft`.
struct Comparison {
    mask: Option<u128>,
    values: Ranges,
    negated: bool,
}

/// What a field goes through before it is compared. `&`, `^` and `|` all come down to this.
#[derive(Clone, Copy)]
pub struct Mask {
    /// The bits that are kept.
    and: u128,
    /// The bits that are then turned over.
    xor: u128,
}

/// Reads the mask on `selectors`, if one comes next.
pub fn mask(cursor: &mut Cursor<'_, '_>, selectors: &[&Selector]) -> Result<Option<Mask>> {
    let &[&Selector { ty, .. }] = selectors else { return Ok(None) };
    let (before, mut and, mut xor) = (cursor.rest().len(), ty.domain().high, 0);
    while cursor.eat("&") || cursor.eat("and") {
        and &= ty.value(cursor)?;
    }
    // Among flags, `& syn | ack` is a mask that lacks its parentheses.
    while !ty.is_flags() && (cursor.eat("^") || cursor.eat("xor")) {
        xor ^= ty.xor_operand(cursor)?;
    }
    if !ty.is_flags() && (cursor.eat("|") || cursor.eat("or")) {
        let set = ty.bound(cursor)?;
        (and, xor) = (and & !set, xor | set);
    }
    let mask = (cursor.rest().len() < before).then_some(Mask { and, xor });
    let operator = cursor.peek();
    if matches!(
        operator,
        "|" | "or" | "^" | "xor" | "<<" | "lshift" | ">>" | "rshift" | "&" | "and"
    ) {
        let error = cursor.here().error(format!("`{operator}` on a field is not supported"));
        return Err(error
            .lacking(format!("{operator} on a field"))
            .help("a mask of several flags needs parentheses: `& (syn | ack)`"));
    }
    if mask.is_some() && operator == "." {
        let error = cursor.here().error("a mask before `.` is not supported");
        return Err(error.lacking("a mask in a concatenation"));
    }
    Ok(mask)
}

/// Reads the condition on `selectors` under their `mask`.
pub fn parse(
    cursor: &mut Cursor<'_, '_>,
    selectors: &[&Selector],
    mask: Option<Mask>,
    scope: &Scope<'_>,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Match> {
    let at = cursor.here();
    let &[selector] = selectors else { return membership(cursor, selectors, scope) };
    let mut ahead = *cursor;
    let operator = ahead.choose(&OPERATORS).unwrap_or(Operator::Implicit);
    if ahead.peek().starts_with('@') {
        if mask.is_some() {
            let message = format!("a mask before the set `{}` is not supported", ahead.peek());
            return Err(at.error(message).lacking("a mask before a named set"));
        }
        return membership(cursor, selectors, scope);
    }
    *cursor = ahead;
    let comparison = compare(cursor, selector, mask.map(|mask| mask.and), operator, scope)?;
    if selector.field == Field::CtState
        && comparison.mask.is_none()
        && matches!(comparison.values[..], [only] if single(only).is_some_and(|bits| bits.count_ones() > 1))
    {
        let outcome = if comparison.negated { "always" } else { "never" };
        let warning =
            at.error(format!("a packet has one state, so this {outcome} holds, as in nft"));
        warnings.push(warning.help("to compare with each of several states, put them in braces"));
    }
    let comparison = comparison.before_xor(mask.map_or(0, |mask| mask.xor));
    comparison.and_then(|it| it.into_match(selector)).ok_or_else(|| {
        at.error(format!(
            "a mask on `{}` is supported only with `==` or `!=` and one value",
            selector.name
        ))
        .lacking("a mask with several values")
    })
}

fn compare(
    cursor: &mut Cursor<'_, '_>,
    selector: &Selector,
    mask: Option<u128>,
    operator: Operator,
    scope: &Scope<'_>,
) -> Result<Comparison> {
    let (ty, at) = (selector.ty, cursor.here());
    let from = |low| Ranges::from(Range::new(low, ty.domain().high));
    let up_to = |high| Ranges::from(Range::new(0, high));
    let plain = |values, negated| Ok(Comparison { mask, values, negated });
    match operator {
        Operator::Less | Operator::AtLeast => {
            return plain(from(ty.bound(cursor)?), operator == Operator::Less)
        }
        Operator::Greater | Operator::AtMost => {
            return plain(up_to(ty.bound(cursor)?), operator == Operator::Greater)
        }
        Operator::Clear if !ty.is_flags() || mask.is_some() || cursor.peek() == "{" => {
            return Err(at.error("`!` applies to a list of flags; use `!=`"));
        }
        _ => {}
    }
    let negated = operator == Operator::Unequal;
    if cursor.peek() == "{" {
        let elements = element::as_written(cursor, &Shape::anonymous(&[selector], false), scope)?;
        // `nft` takes a set of one for its element, which changes what bare flags mean.
        if let [only] = &elements[..]
            && ty.is_flags()
            && mask.is_none()
            && operator == Operator::Implicit
            && let Some(flags) = single(only.key[0])
        {
            return Ok(Comparison::any_of(flags, true));
        }
        return plain(elements.iter().map(|element| element.key[0]).collect(), negated);
    }
    let range = ty.range_or_flags(cursor)?;
    if !ty.is_flags() || mask.is_some() {
        return plain(range.into(), negated);
    }
    if operator != Operator::Clear && cursor.eat("/") {
        return Ok(Comparison {
            mask: Some(ty.range_or_flags(cursor)?.low),
            values: range.into(),
            negated,
        });
    }
    match operator {
        Operator::Equal | Operator::Unequal => plain(range.into(), negated),
        _ => Ok(Comparison::any_of(range.low, operator == Operator::Implicit)),
    }
}

impl Comparison {
    /// That some of `flags` is set, or unless `wanted` that none is.
    fn any_of(flags: u128, wanted: bool) -> Self {
        Self { mask: Some(flags), values: Range::only(0).into(), negated: wanted }
    }

    /// The same comparison, for the field before the bits `xor` are turned over. `None` for ranges.
    fn before_xor(self, xor: u128) -> Option<Self> {
        if xor == 0 {
            return Some(self);
        }
        let turned = |&range| Some(Range::only(single(range)? ^ xor));
        Some(Self { values: self.values.iter().map(turned).collect::<Option<_>>()?, ..self })
    }

    /// Returns `None` if the model has no match for it.
    fn into_match(self, selector: &Selector) -> Option<Match> {
        let Selector { field, ty, .. } = *selector;
        let domain = ty.domain();
        let only = if let [range] = self.values[..] { single(range) } else { None };
        let values = match (self.mask, only) {
            (None, _) => self.values,
            (Some(mask), Some(value)) if value & !mask != 0 => Ranges::default(),
            // Tables index a prefix, but no other mask.
            (Some(mask), _) if Range::new(0, domain.high & !mask).is_prefix() => {
                let rest = domain.high & !mask;
                let widened = self.values.iter().filter_map(|range| {
                    let low = range.low.checked_add(rest)? & !rest;
                    (low <= { range.high }).then(|| Range::new(low, range.high | rest))
                });
                widened.collect()
            }
            (Some(mask), Some(value)) if !ty.is_renumbered() => {
                let bits = Match::bits(field, mask, value);
                return Some(if self.negated { bits.negate() } else { bits });
            }
            (Some(mask), _) if domain.high <= 0xff => {
                let holds =
                    |value: &u128| self.values.iter().any(|range| range.contains(value & mask));
                (0..=domain.high).filter(holds).map(Range::only).collect()
            }
            _ => return None,
        };
        let values = if self.negated { values.complement(domain) } else { values };
        Some(Match::In(field, values.iter().flat_map(|&range| ty.in_model(range)).collect()))
    }
}

fn membership(
    cursor: &mut Cursor<'_, '_>,
    selectors: &[&Selector],
    scope: &Scope<'_>,
) -> Result<Match> {
    let at = cursor.here();
    let negated = match cursor.choose(&OPERATORS) {
        None | Some(Operator::Equal) => false,
        Some(Operator::Unequal) => true,
        Some(_) => return Err(at.error("a set is compared with `==` or `!=`")),
    };
    Ok(Match::Member { lookup: lookup(cursor, selectors, false, scope)?, negated })
}

/// Reads the set, or with `is_map` the verdict map, in which `selectors` are looked up.
pub fn lookup(
    cursor: &mut Cursor<'_, '_>,
    selectors: &[&Selector],
    is_map: bool,
    scope: &Scope<'_>,
) -> Result<Box<Lookup>> {
    let shape = Shape::anonymous(selectors, is_map);
    let set = match cursor.peek().strip_prefix('@') {
        Some(name) => {
            let id = scope.set(cursor.here(), name, &shape)?;
            cursor.skip(1);
            SetRef::Named(id)
        }
        None => SetRef::Anonymous(element::parse(cursor, &shape, scope)?),
    };
    Ok(Lookup::of(selectors.iter().map(|selector| selector.field), set))
}
