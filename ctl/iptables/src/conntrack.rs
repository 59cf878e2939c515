//! The matches on a packet's connection.

use tsfw_common::diagnostic::Result;
use tsfw_datapath::key::CtState;
use tsfw_datapath::tracking::name_as_number;
use tsfw_input::names::Names;
use tsfw_model::{Family, Field, Match, Property, Question, Range, Ranges};

use super::builder::Builder;
use super::extension::{setting, test, Clause, Extension};
use super::given::Given;
use super::headers::numbers;
use super::value;

pub const STATE: Extension =
    Extension { name: "state", options: &[test(&["state"], 1)], build: conntrack };

#[rustfmt::skip]
pub const CONNTRACK: Extension = Extension {
    name: "conntrack",
    options: &[
        test(&["ctstate"], 1), test(&["ctproto"], 1), test(&["ctstatus"], 1), test(&["ctexpire"], 1),
        test(&["ctorigsrc"], 1), test(&["ctorigdst"], 1), test(&["ctreplsrc"], 1), test(&["ctrepldst"], 1),
        test(&["ctorigsrcport"], 1), test(&["ctorigdstport"], 1),
        test(&["ctreplsrcport"], 1), test(&["ctrepldstport"], 1), setting(&["ctdir"], 1),
    ],
    build: conntrack,
};

pub const HELPER: Extension =
    Extension { name: "helper", options: &[test(&["helper"], 1)], build: helper };

fn conntrack(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    for given in clause.some()? {
        let condition = match given.name {
            "state" | "ctstate" => {
                state(builder, given, clause.options.len() == 1)?;
                continue;
            }
            _ => of_connection(given, builder.scope.family)?,
        };
        builder.require(given, condition);
    }
    Ok(())
}

/// `--state` or `--ctstate`, which may be `alone` in its match.
fn state(builder: &mut Builder<'_>, given: &Given<'_>, alone: bool) -> Result<()> {
    // A bit for each `CtState`, then those of `Field::CtNat`.
    #[rustfmt::skip]
    const STATES: Names = &[
        ("ESTABLISHED", 1), ("RELATED", 2), ("NEW", 4), ("UNTRACKED", 8), ("INVALID", 16),
        ("SNAT", 0x100), ("DNAT", 0x200),
    ];
    const NO_CONNECTION: u32 = 1 << CtState::Untracked as u32 | 1 << CtState::Invalid as u32;
    let bits =
        value::flags(given.value(), if given.name == "state" { &STATES[..5] } else { STATES })?;
    if !alone && (if given.negated { !bits } else { bits }) & NO_CONNECTION != 0 {
        let feature = "a --ctstate that admits INVALID or UNTRACKED, beside other options";
        let error = given.at.error(format!("{feature}, is not supported")).lacking(feature);
        return Err(error.help("iptables ignores those for such packets; write two rules"));
    }
    let (states, nat) = (value::members(bits & 0xff), u128::from(bits >> 8));
    if nat == 0 {
        let states: Ranges = states.collect();
        // The field has room for more than the five states.
        let states = if given.negated { states.complement(Range::new(0, 4)) } else { states };
        builder.rule.require(Match::In(Field::CtState, states));
        return Ok(());
    }
    let fields = [Field::CtState, Field::CtNat];
    let [any_state, any_nat] = fields.map(Field::domain);
    let translated =
        (1..4).filter(|bits| bits & nat != 0).map(|bits| [any_state, Range::only(bits)]);
    builder.require(
        given,
        value::either(fields, states.map(|state| [state, any_nat]).chain(translated)),
    );
    Ok(())
}

/// The condition of any other option. None holds without a connection, even if it is negated.
fn of_connection(given: &Given<'_>, family: Family) -> Result<Match> {
    #[rustfmt::skip]
    const STATUSES: Names =
        &[("NONE", 0), ("EXPECTED", 1), ("SEEN_REPLY", 2), ("ASSURED", 4), ("CONFIRMED", 8)];
    let word = given.value();
    let flag = |part, flag| if given.name.contains(part) { flag } else { 0 };
    let argument = flag("repl", Question::REPLY) | flag("dst", Question::DESTINATION);
    let field = |property| Field::Property(Question { property, argument });
    Ok(match given.name {
        "ctproto" => match value::protocol(word)? {
            0 => return Err(word.is_not("a protocol that a connection can have")),
            protocol => Match::equals(field(Property::CtProtocol), protocol),
        },
        "ctdir" => {
            let direction = value::keyword(word, &[("ORIGINAL", 0), ("REPLY", 1)])?;
            Match::equals(field(Property::CtDirection), direction)
        }
        "ctstatus" => {
            Match::bits(Field::CtStatus, value::flags(word, STATUSES)?.into(), 0).negate()
        }
        "ctexpire" => {
            let (Range { low, high }, left) =
                (numbers(word, u32::MAX)?, field(Property::CtExpiration));
            let milliseconds = Ranges::from(Range::new(low * 1000, high * 1000 + 999));
            Match::In(left, milliseconds.intersection(&left.domain().into()))
        }
        name if name.ends_with("port") => {
            Match::In(field(Property::CtPort), value::ports(word)?.into())
        }
        _ => {
            let address = field([Property::CtAddress4, Property::CtAddress6][family as usize]);
            value::network(word, family, address)?
                .unwrap_or_else(|| Match::In(address, address.domain().into()))
        }
    })
}

/// The name need only start with the helper's, so that `ftp-21` finds `ftp`. "" finds any.
fn helper(builder: &mut Builder<'_>, clause: &Clause<'_>) -> Result<()> {
    let field =
        Field::Property(Question { property: Property::CtHelper, argument: Question::OR_ZERO });
    let given = &clause.some()?[0];
    let name = given.value().text();
    let starts = (1..=name.len()).map_while(|len| name_as_number(&name.as_bytes()[..len]));
    let condition = match name.is_empty() {
        true => Match::equals(field, 0u8).negate(),
        false => Match::In(field, starts.map(Range::only).collect()),
    };
    builder.require(given, condition);
    Ok(())
}
