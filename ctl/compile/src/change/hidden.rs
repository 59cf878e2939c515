//! Finds the rules that a deleted one may have hidden.
//!
//! An engine leaves a rule out of its tables wherever an earlier one is sure to end the
//! search. Once the earlier rule is deleted, the patch must therefore hold a copy of each
//! later rule that overlaps it.

use tsfw_model::{Match, Region, Rule};

/// The packets whose search some deleted rules were sure to end.
#[derive(Default)]
pub struct Cover<'a>(Vec<Region<'a>>);

impl<'a> Cover<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, rule: &'a Rule) {
        let asks_a_set = rule.matches.iter().any(|it| matches!(it, Match::Member { .. }));
        if rule.verdict.ends_chain() && rule.actions.is_empty() && !asks_a_set {
            self.0.extend(Region::new(&rule.matches));
        }
        self.0.extend(hotdrop(rule));
    }

    pub fn may_hide(&self, rule: &Rule) -> bool {
        let mut regions = Region::new(&rule.matches).into_iter().chain(hotdrop(rule));
        regions.any(|region| self.0.iter().any(|cover| !cover.is_apart_from(&region)))
    }
}

fn hotdrop(rule: &Rule) -> Option<Region<'_>> {
    Some(&rule.hotdrop[..]).filter(|hotdrop| !hotdrop.is_empty()).and_then(Region::new)
}
