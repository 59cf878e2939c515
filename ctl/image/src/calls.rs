//! The edges of the graph of jumps, so that a change can be checked from the catalog alone.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tsfw_common::diagnostic::Origin;
use tsfw_model::{Action, ChainId, Element, Rule, SetId, SetRef};

/// Where a rule or an element can send a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Callee {
    Chain(ChainId),
    /// Wherever the elements of this verdict map do.
    Map(SetId),
}

impl Callee {
    /// Those of `rule`, and where each is named.
    pub fn of_rule(rule: &Rule) -> impl Iterator<Item = (Self, &Origin)> {
        let (map, elements) = match rule.actions.last() {
            Some(Action::Dispatch(lookup)) => match &lookup.set {
                SetRef::Named(set) => (Some(Self::Map(*set)), &[][..]),
                SetRef::Anonymous(elements) => (None, &elements[..]),
            },
            _ => (None, &[][..]),
        };
        let own = map.or(rule.verdict.target().map(Self::Chain));
        elements.iter().filter_map(Self::of_element).chain(own.map(|own| (own, &rule.origin)))
    }

    /// That of `element`, and where it is named.
    pub fn of_element(element: &Element) -> Option<(Self, &Origin)> {
        Some((Self::Chain(element.verdict.target()?), &element.origin))
    }
}

/// How often a chain or a map names each callee.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Calls(BTreeMap<Callee, u64>);

impl Calls {
    /// Counts each of `callees` once more, or with a `step` of -1 once less.
    pub fn count<'a>(
        &mut self,
        callees: impl IntoIterator<Item = (Callee, &'a Origin)>,
        step: i64,
    ) {
        for (callee, _) in callees {
            let count = self.0.entry(callee).or_default();
            *count = count.saturating_add_signed(step);
            if *count == 0 {
                self.0.remove(&callee);
            }
        }
    }

    pub fn callees(&self) -> impl Iterator<Item = Callee> {
        self.0.keys().copied()
    }
}
