//! The matches that take a share of a rule's packets: `statistic` and `quota`.

use tsfw_common::diagnostic::Result;
use tsfw_input::names;
use tsfw_model::{Action, Expression, Field, Match, Property, Quota, Range, Ranges};

use super::builder::Builder;
use super::extension::{setting, test, Clause, Extension};
use super::value;

#[rustfmt::skip]
pub const STATISTIC: Extension = Extension {
    name: "statistic",
    options: &[
        setting(&["mode"], 1), test(&["probability"], 1), test(&["every"], 1),
        setting(&["packet"], 1),
    ],
    build: statistic,
};

pub const QUOTA: Extension =
    Extension { name: "quota", options: &[test(&["quota"], 1)], build: quota };

fn statistic(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    match value::keyword(clause.need(&["mode"])?.value(), &[("random", 0), ("nth", 1)])? {
        0 => at_random(builder, clause),
        _ => every_nth(builder, clause),
    }
}

fn at_random(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    let given = clause.need(&["probability"])?;
    clause.one_of(&["probability", "every", "packet"])?;
    let share = given.value().text().parse().ok().filter(|it: &f64| (0.0..=1.0).contains(it));
    let share = share.ok_or_else(|| given.value().is_not("a probability from 0 to 1"))?;
    // iptables rounds it to 31 bits, and the random number has 32.
    let winners = 2 * (share * f64::from(1u32 << 31)).round() as u128;
    let values = Ranges::from_iter(winners.checked_sub(1).map(|last| Range::new(0, last)));
    builder.within(given, Field::property(Property::Random), values);
    Ok(())
}

fn every_nth(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    let given = clause.need(&["every"])?;
    clause.one_of(&["every", "probability"])?;
    let every = value::positive(given.value(), u32::MAX)?;
    let turn = value::number(clause.need(&["packet"])?.value(), every - 1)?;
    let turn = Range::only(turn.into());
    builder.require(given, Match::computed(Expression::Count(every), turn.into()));
    Ok(())
}

fn quota(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    let given = &clause.some()?[0];
    let bytes = names::number(&given.value().text()).and_then(|it| it.try_into().ok());
    let bytes = bytes.ok_or_else(|| given.value().is_not("a number of bytes"))?;
    let quota = Quota { bytes, used: 0, over: given.negated, name: None };
    builder.rule.actions.push(Action::Quota(Box::new(quota)));
    Ok(())
}
