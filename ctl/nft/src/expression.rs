//! Expressions: selectors, `numgen` and `jhash`, and the operators between them.
//!
//! A constant has no type of its own. It takes that of what it is joined with, or of what the
//! statement wants.

use smallvec::{smallvec, SmallVec};
use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_input::names;
use tsfw_input::source::quoted;
use tsfw_model::{Expression, Field, Operator, Property};

use super::cursor::Cursor;
use super::lexer::Token;
use super::recover;
use super::selector::{self, Selector};
use super::types::{integer, Notation, Type, MARK};

/// The type of what `numgen` and `jhash` give.
const NUMBER: Type = integer(Field::Mark);

/// The most operators in a row, and the most parts of a concatenation.
const MAX_PARTS: usize = 64;

/// The operators, from those that bind least to those that bind most.
const LEVELS: [&[(&str, Operator)]; 4] = [
    &[("|", Operator::Or), ("or", Operator::Or)],
    &[("^", Operator::Xor), ("xor", Operator::Xor)],
    &[("&", Operator::And), ("and", Operator::And)],
    &[
        ("<<", Operator::ShiftLeft),
        ("lshift", Operator::ShiftLeft),
        (">>", Operator::ShiftRight),
        ("rshift", Operator::ShiftRight),
    ],
];

/// An expression that is no concatenation.
pub struct Term<'a> {
    /// Where it starts.
    pub at: Token<'a>,
    pub ty: Type,
    pub form: Form,
    /// The selectors in it. The packet must have their headers.
    pub selectors: SmallVec<[&'static Selector; 1]>,
}

/// One term, or several that were joined by `.`.
pub type Key<'a> = SmallVec<[Term<'a>; 1]>;

/// How the value of a term comes about.
pub enum Form {
    /// A field, perhaps joined with constants. Tables can index many of these.
    Field(Field, Option<Mask>),
    /// Anything else, in the numbers of `nft`.
    Computed(Expression),
}

/// What `&`, `^` and `|` with constants all come down to.
#[derive(Clone, Copy)]
pub struct Mask {
    /// The bits that are kept.
    pub and: u128,
    /// The bits that are then turned over.
    pub xor: u128,
}

impl Mask {
    /// This mask, and then `operator` with `constant`. `None` for a shift.
    fn then(self, operator: Operator, constant: u128) -> Option<Self> {
        let Self { and, xor } = self;
        match operator {
            Operator::And => Some(Self { and: and & constant, xor: xor & constant }),
            Operator::Xor => Some(Self { and, xor: xor ^ constant }),
            Operator::Or => Some(Self { and: and & !constant, xor: xor | constant }),
            _ => None,
        }
    }
}

impl<'a> Term<'a> {
    fn computed(at: Token<'a>, ty: Type, expression: Expression) -> Self {
        Self { at, ty, form: Form::Computed(expression), selectors: SmallVec::new() }
    }

    /// Its value, if that is the same for all packets.
    pub fn constant(&self) -> Option<u128> {
        match self.form {
            Form::Computed(Expression::Constant(value)) => Some(value),
            _ => None,
        }
    }

    /// Its value in the numbers of `nft`.
    pub fn number(&self) -> Result<Expression> {
        let (field, mask) = match &self.form {
            Form::Computed(expression) => return Ok(expression.clone()),
            Form::Field(field, mask) => (Expression::Field(*field), mask),
        };
        let number = match self.ty.notation {
            Notation::Dscp => field.with(Operator::ShiftRight, 2u8),
            // The model has other numbers for these, or names.
            Notation::Family(..) | Notation::Interface => return Err(self.not_a_number()),
            _ if self.ty.is_renumbered() => return Err(self.not_a_number()),
            _ => field,
        };
        let Some(Mask { and, xor }) = *mask else { return Ok(number) };
        let kept = number.with(Operator::And, and);
        Ok(if xor == 0 { kept } else { kept.with(Operator::Xor, xor) })
    }

    /// Its value as the keys of sets have it, which is in the numbers of the model.
    pub fn key(&self) -> Result<Expression> {
        match (&self.form, self.ty.notation) {
            (Form::Field(field, None), _) => Ok(Expression::Field(*field)),
            (_, Notation::Dscp) => Ok(self.number()?.with(Operator::ShiftLeft, 2u8)),
            _ if self.ty.is_renumbered() => Err(self.not_a_number()),
            _ => self.number(),
        }
    }

    fn not_a_number(&self) -> Diagnostic {
        let feature = format!("computing with type {}", self.ty.name);
        self.at.error(format!("{feature} is not supported")).lacking(feature)
    }

    fn join(mut self, operator: Operator, other: Self) -> Result<Self> {
        if let (Form::Field(_, mask), Some(constant)) = (&mut self.form, other.constant()) {
            let so_far = mask.unwrap_or(Mask { and: self.ty.domain().high, xor: 0 });
            if let Some(joined) = so_far.then(operator, constant) {
                *mask = Some(joined);
                return Ok(self);
            }
        }
        let mut result = self.number()?.apply(operator, other.number()?);
        if operator == Operator::ShiftLeft {
            result = result.with(Operator::And, u32::MAX);
        }
        self.selectors.extend(other.selectors);
        Ok(Self { form: Form::Computed(result), ..self })
    }
}

/// Reads terms joined by `.`, of which none is a constant.
pub fn key<'a>(cursor: &mut Cursor<'_, 'a>) -> Result<Key<'a>> {
    let first = term(cursor, None)?;
    key_from(first, cursor)
}

/// Reads the rest of a key that starts with `first`.
pub fn key_from<'a>(first: Term<'a>, cursor: &mut Cursor<'_, 'a>) -> Result<Key<'a>> {
    let mut key: Key<'a> = smallvec![first];
    while key.len() < MAX_PARTS && cursor.eat(".") {
        if cursor.peek().starts_with(|c: char| c.is_ascii_digit() || c == '"') {
            let message = format!(
                "the constant {} in a concatenation is not supported",
                quoted(cursor.peek())
            );
            return Err(cursor.here().error(message).lacking("a constant in a concatenation"));
        }
        key.push(term(cursor, None)?);
    }
    Ok(key)
}

/// Reads a term. It may be a constant only where a statement has a `wanted` type.
pub fn term<'a>(cursor: &mut Cursor<'_, 'a>, wanted: Option<Type>) -> Result<Term<'a>> {
    let is_for_mark = wanted.is_some_and(Type::takes_any_number);
    joined(cursor, &LEVELS, Context { constants: wanted, is_for_mark })
}

/// Whether what comes next depends on the packet, as far as its first word tells.
pub fn is_next(cursor: &Cursor<'_, '_>) -> bool {
    let tokens = cursor.rest();
    recover::starts_statement(&tokens[tokens.iter().take_while(|it| it.text == "(").count()..])
}

/// What the place of an operand says about it.
#[derive(Clone, Copy)]
struct Context {
    /// The type of a constant, if one may stand there.
    constants: Option<Type>,
    /// Whether it is for a mark, for which `nft` widens every field to 32 bits.
    is_for_mark: bool,
}

fn joined<'a>(
    cursor: &mut Cursor<'_, 'a>,
    levels: &[&[(&str, Operator)]],
    context: Context,
) -> Result<Term<'a>> {
    let Some((operators, tighter)) = levels.split_first() else { return operand(cursor, context) };
    let mut left = joined(cursor, tighter, context)?;
    for _ in 0..MAX_PARTS {
        let at = cursor.here();
        let Some(operator) = cursor.choose(operators) else { break };
        let refusal = || {
            let error = at.error(format!("`{}` on a field is not supported here", at.text));
            error.lacking(format!("{} on a field", at.text))
        };
        let first = cursor.rest().iter().find(|token| token.text != "(");
        let is_widened = context.is_for_mark
            && left.ty.field.bits() < 32
            && first.is_some_and(|token| names::number(token.text).is_some());
        let constants = Some(if is_widened { MARK } else { left.ty });
        let right = match operator {
            // In a comparison, `nft` shifts the other side to the right instead.
            Operator::ShiftLeft if !context.is_for_mark => return Err(refusal()),
            Operator::ShiftLeft | Operator::ShiftRight if left.ty.field.bits() > 32 => {
                return Err(refusal())
            }
            Operator::ShiftLeft | Operator::ShiftRight => {
                let distance = cursor.number_in(0..=31, "a shift of up to 31 bits")?;
                Term::computed(at, NUMBER, Expression::Constant(distance.into()))
            }
            // Among flags, `& syn | ack` is a mask that lacks its parentheses.
            Operator::Or | Operator::Xor
                if left.ty.is_flags() && left.constant().is_none() && !context.is_for_mark =>
            {
                let help = "a mask of several flags needs parentheses: `& (syn | ack)`";
                return Err(refusal().help(help));
            }
            _ => joined(cursor, tighter, Context { constants, ..context })?,
        };
        if right.constant().is_none() && right.ty.field.bits() > left.ty.field.bits() {
            return Err(refusal());
        }
        left = left.join(operator, right)?;
    }
    Ok(left)
}

fn operand<'a>(cursor: &mut Cursor<'_, 'a>, context: Context) -> Result<Term<'a>> {
    let at = cursor.here();
    if cursor.eat("(") {
        return cursor.nested(")", |cursor| joined(cursor, &LEVELS, context));
    }
    if cursor.eat("numgen") {
        return numgen(cursor).map(|number| Term::computed(at, NUMBER, number));
    }
    if cursor.eat("jhash") {
        return cursor.deeper(|cursor| jhash(at, cursor));
    }
    if let Some(ty) = context.constants.filter(|_| !is_next(cursor)) {
        return Ok(Term::computed(at, ty, Expression::Constant(ty.value(cursor)?)));
    }
    let selector = selector::selector(cursor)?;
    let form = Form::Field(selector.field, None);
    Ok(Term { at, ty: selector.ty, form, selectors: smallvec![selector] })
}

/// Reads `inc|random mod N [offset N]`.
fn numgen(cursor: &mut Cursor<'_, '_>) -> Result<Expression> {
    let counts = cursor.choose(&[("inc", true), ("random", false)]);
    let counts = counts.ok_or_else(|| cursor.expected("`inc` or `random`"))?;
    let modulus = modulus(cursor)?;
    let number = if counts {
        Expression::Count(modulus)
    } else {
        Expression::Field(Field::property(Property::Random)).with(Operator::Scale, modulus)
    };
    offset(cursor, number, modulus)
}

/// Reads `KEY mod N [seed N] [offset N]`.
fn jhash<'a>(at: Token<'a>, cursor: &mut Cursor<'_, 'a>) -> Result<Term<'a>> {
    let key = key(cursor)?;
    let modulus = modulus(cursor)?;
    let seed = cursor.eat("seed").then(|| cursor.number()).transpose()?;
    // With a seed the result is known, so the very bytes that nftables hashes must be hashed.
    let input = |term: &Term<'_>| match seed {
        None => term.key(),
        Some(_) if term.ty.is_renumbered() || !term.ty.field.bits().is_multiple_of(8) => {
            Err(term.not_a_number())
        }
        Some(_) => term.number(),
    };
    let hash = Expression::Hash(key.iter().map(input).collect::<Result<_>>()?, seed);
    let number = offset(cursor, hash.with(Operator::Scale, modulus), modulus)?;
    let selectors = key.into_iter().flat_map(|term| term.selectors).collect();
    Ok(Term { selectors, ..Term::computed(at, NUMBER, number) })
}

fn modulus(cursor: &mut Cursor<'_, '_>) -> Result<u32> {
    cursor.expect("mod")?;
    cursor.number_in(1..=u32::MAX, "a modulus from 1 to 4294967295")
}

/// Adds the offset that may come next to a `number` that is below `modulus`.
fn offset(cursor: &mut Cursor<'_, '_>, number: Expression, modulus: u32) -> Result<Expression> {
    if !cursor.eat("offset") {
        return Ok(number);
    }
    let room = 0..=u32::MAX - (modulus - 1);
    Ok(number.with(Operator::Add, cursor.number_in(room, "an offset that fits in 32 bits")?))
}
