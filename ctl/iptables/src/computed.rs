//! Pieces of the numbers that several extensions work out for each packet.

use tsfw_model::{Element, Expression, Field, Lookup, Operator, Range, SetRef};

/// The bits of `field` under `mask`.
pub fn under_mask(field: Field, mask: u128) -> Expression {
    match mask {
        _ if mask == field.domain().high => field.into(),
        _ => Expression::Field(field).with(Operator::And, mask),
    }
}

/// `(old & !mask) ^ bits`, which is how iptables changes a part of a number.
pub fn with_bits(old: Expression, mask: u32, bits: Expression) -> Expression {
    match old.type_field().domain().high & !u128::from(mask) {
        0 => bits,
        kept => old.with(Operator::And, kept).apply(Operator::Xor, bits),
    }
}

/// The number that `numbers` has for the packet's protocol, or else `otherwise`.
pub fn by_protocol(numbers: impl IntoIterator<Item = (u8, u32)>, otherwise: u32) -> Expression {
    let element = |protocols: Range, number: u32| Element {
        key: [protocols].into(),
        data: [Range::only(number.into())].into(),
        ..Element::default()
    };
    let listed = numbers.into_iter().map(|(own, number)| element(Range::only(own.into()), number));
    // In a map, the narrowest element wins.
    let elements = listed.chain([element(Field::Proto.domain(), otherwise)]).collect();
    Expression::Map(Lookup::of([Field::Proto], SetRef::Anonymous(elements)))
}

/// 1 if `a` is greater than `b`, and 0 if not.
pub fn exceeds(a: Expression, b: Expression) -> Expression {
    a.apply(Operator::Subtract, b).with(Operator::Min, 1u8)
}
