//! Which rules a deleted one may have hidden.
//!
//! An engine leaves a rule out of its tables wherever an earlier one is sure to
//! end the search. Whichever the engine, the two then overlap.

use smallvec::SmallVec;
use tsfw_model::condition::gather;
use tsfw_model::{Field, Match, Range, Rule};

/// A box around the packets that meet some matches.
struct Hull(SmallVec<[(Field, Range); 8]>);

impl Hull {
    /// `None` if no packet can.
    fn of(matches: &[Match]) -> Option<Self> {
        let mut bounds = SmallVec::new();
        for condition in gather(matches).0 {
            bounds.push((condition.field, condition.values.hull()?));
            match condition.field {
                Field::Saddr4 | Field::Daddr4 => bounds.push((Field::Family, Range::only(0))),
                Field::Saddr6 | Field::Daddr6 => bounds.push((Field::Family, Range::only(1))),
                _ => {}
            }
        }
        Some(Self(bounds))
    }

    fn meets(&self, other: &Self) -> bool {
        let apart = |&(field, a): &(Field, Range)| {
            other.0.iter().any(|&(same, b)| same == field && (a.high < b.low || b.high < a.low))
        };
        !self.0.iter().any(apart)
    }
}

/// The packets whose search some rules were sure to end.
#[derive(Default)]
pub struct Cover(Vec<Hull>);

impl Cover {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, rule: &Rule) {
        let asks_a_set = rule.matches.iter().any(|it| matches!(it, Match::Member { .. }));
        if rule.verdict.ends_chain() && rule.actions.is_empty() && !asks_a_set {
            self.0.extend(Hull::of(&rule.matches));
        }
        self.0.extend(hotdrop(rule));
    }

    pub fn may_hide(&self, rule: &Rule) -> bool {
        let mut hulls = Hull::of(&rule.matches).into_iter().chain(hotdrop(rule));
        hulls.any(|hull| self.0.iter().any(|cover| cover.meets(&hull)))
    }
}

fn hotdrop(rule: &Rule) -> Option<Hull> {
    Some(&rule.hotdrop[..]).filter(|hotdrop| !hotdrop.is_empty()).and_then(Hull::of)
}
