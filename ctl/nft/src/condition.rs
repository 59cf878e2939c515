//! What follows an expression in a match: an operator and what to compare with.

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_model::{Field, Lookup, Match, Range, Ranges, SetRef};

use super::cursor::Cursor;
use super::element;
use super::expression::{Form, Mask, Term};
use super::scope::Scope;
use super::shape::{Data, Shape};
use super::types::Type;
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

/// Reads the condition on `key`.
pub fn parse(
    cursor: &mut Cursor<'_, '_>,
    key: &[Term<'_>],
    scope: &Scope<'_>,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Match> {
    let at = cursor.here();
    let mut ahead = *cursor;
    let operator = ahead.choose(&OPERATORS).unwrap_or(Operator::Implicit);
    let ([term], false) = (key, ahead.peek().starts_with('@')) else {
        return membership(cursor, key, scope);
    };
    *cursor = ahead;
    let (field, mask) = match term.form {
        Form::Field(field, mask) => (Some(field), mask),
        Form::Computed(_) => (None, Some(Mask { and: term.ty.domain().high, xor: 0 })),
    };
    let comparison = compare(cursor, term.ty, mask.map(|mask| mask.and), operator, scope)?;
    if field == Some(Field::CtState)
        && comparison.mask.is_none()
        && matches!(comparison.values[..], [only] if single(only).is_some_and(|bits| bits.count_ones() > 1))
    {
        let outcome = if comparison.negated { "always" } else { "never" };
        let warning =
            at.error(format!("a packet has one state, so this {outcome} holds, as in nft"));
        warnings.push(warning.help("to compare with each of several states, put them in braces"));
    }
    let on_field = field.and_then(|field| match mask.map_or(0, |mask| mask.xor) {
        0 => comparison.on_field(field, term.ty),
        xor => comparison.before_xor(xor)?.on_field(field, term.ty),
    });
    let Comparison { values, negated, .. } = comparison;
    on_field.map(Ok).unwrap_or_else(|| {
        let values = if negated { values.complement(term.ty.domain()) } else { values };
        Ok(Match::computed(term.number()?, values))
    })
}

fn compare(
    cursor: &mut Cursor<'_, '_>,
    ty: Type,
    mask: Option<u128>,
    operator: Operator,
    scope: &Scope<'_>,
) -> Result<Comparison> {
    let at = cursor.here();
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
    if let Some(others) = ty.around_midnight(cursor) {
        return plain(others.into(), !negated);
    }
    if cursor.peek() == "{" {
        let elements = element::as_written(cursor, &Shape::anonymous([ty], Data::None), scope)?;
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
    fn before_xor(&self, xor: u128) -> Option<Self> {
        let turned = |&range| Some(Range::only(single(range)? ^ xor));
        Some(Self { values: self.values.iter().map(turned).collect::<Option<_>>()?, ..*self })
    }

    /// The match on `field` itself. `None` if the masked value must be computed.
    fn on_field(&self, field: Field, ty: Type) -> Option<Match> {
        let domain = ty.domain();
        let only = if let [range] = self.values[..] { single(range) } else { None };
        let values = match (self.mask, only) {
            (None, _) => self.values.clone(),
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

fn membership(cursor: &mut Cursor<'_, '_>, key: &[Term<'_>], scope: &Scope<'_>) -> Result<Match> {
    let at = cursor.here();
    let negated = match cursor.choose(&OPERATORS) {
        None | Some(Operator::Equal) => false,
        Some(Operator::Unequal) => true,
        Some(_) => return Err(at.error("a set is compared with `==` or `!=`")),
    };
    Ok(Match::Member { lookup: lookup(cursor, key, Data::None, scope)?, negated })
}

/// Reads the set in which `key` is looked up, or the map that has `data` for it.
pub fn lookup(
    cursor: &mut Cursor<'_, '_>,
    key: &[Term<'_>],
    data: Data,
    scope: &Scope<'_>,
) -> Result<Box<Lookup>> {
    let shape = Shape::anonymous(key.iter().map(|term| term.ty), data);
    let set = match cursor.peek().strip_prefix('@') {
        Some(name) => {
            let id = scope.set(cursor.here(), name, &shape)?;
            cursor.skip(1);
            SetRef::Named(id)
        }
        None => SetRef::Anonymous(element::parse(cursor, &shape, scope)?),
    };
    Ok(Box::new(Lookup { key: key.iter().map(Term::key).collect::<Result<_>>()?, set }))
}
