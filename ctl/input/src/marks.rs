//! Finds the rules that test a mark which only a rule that was left out sets.

use tsfw_common::diagnostic::{Diagnostic, Origin};
use tsfw_model::{Action, Field, Match, Rule, Ruleset};

/// The most different values that are told apart. Beyond them, any value may be set.
const MAX_VALUES: usize = 256;

/// A rule that sets a mark.
pub struct Assignment {
    /// [`Field::Mark`] or [`Field::CtMark`].
    pub field: Field,
    /// What an unmarked packet gets. `None` if that depends on the packet.
    pub value: Option<u128>,
    pub origin: Origin,
}

/// A warning for each kind of mark that `ruleset` tests and that one of `left_out` sets.
pub fn unset(ruleset: &Ruleset, left_out: &[Assignment]) -> Vec<Diagnostic> {
    let kinds = [(Field::Mark, "packet mark"), (Field::CtMark, "connection mark")];
    let warning = |(field, name)| {
        let setters = Vec::from_iter(left_out.iter().filter(|it| it.field == field));
        let first = *setters.first()?;
        // Several rules may each set some bits of one mark.
        let together = setters.iter().filter_map(|it| it.value).fold(0, |all, bits| all | bits);
        let setter_for = |rule: &Rule| {
            let notices = |value| tells_apart(rule, field, value);
            let own = setters.iter().take(MAX_VALUES).find(|it| notices(it.value));
            let others = (setters.len() <= MAX_VALUES).then_some(together);
            own.copied().or_else(|| notices(others).then_some(first))
        };
        let rules = ruleset.chains.iter().flat_map(|chain| &chain.rules);
        let testing = rules.filter(|rule| tells_apart(rule, field, None));
        let mut pairs = testing.filter_map(|rule| Some((rule, setter_for(rule)?)));
        let (rule, Assignment { origin, .. }) = pairs.next()?;
        let message = format!("the rule tests a {name} that is set at {origin}, which is left out");
        let warning = Diagnostic::new(message)
            .at(&rule.origin)
            .also_at(pairs.map(|(rule, _)| rule.origin.clone()))
            .help("packets get that mark only while nftables or iptables keeps what is left out");
        Some(warning)
    };
    kinds.into_iter().filter_map(warning).collect()
}

/// Whether `rule` may treat a packet with the mark `value` otherwise than one with no mark.
fn tells_apart(rule: &Rule, field: Field, value: Option<u128>) -> bool {
    let differs = |condition: &Match| match (condition, value) {
        _ if !condition.fields().contains(&field) => false,
        (Match::In(_, ranges), Some(value)) => {
            let holds = |mark| ranges.iter().any(|range| range.contains(mark));
            holds(value) != holds(0)
        }
        (Match::Bits { mask, .. }, Some(value)) => {
            (value & mask.mask == mask.value) != (mask.value == 0)
        }
        _ => true,
    };
    rule.matches.iter().any(differs)
        || rule.actions.iter().any(|action| match action {
            Action::Test(condition) => differs(condition),
            Action::Dispatch(lookup) => lookup.fields().contains(&field),
            _ => false,
        })
}
