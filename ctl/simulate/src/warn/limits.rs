//! Finds rate limits that are the wrong way round.
//!
//! A limit matches the packets within its rate. So `limit rate 10/second drop` drops ten
//! packets a second and lets a flood in, unless the rest is dropped later anyway, as it
//! is where the limit is there to spare the log or to send fewer rejections.

use tsfw_common::diagnostic::Diagnostic;
use tsfw_model::{
    Action, ChainId, Policy, Region, Rule, Ruleset, SetRef, Syntax, TableFamily, Verdict,
};

use super::shadow::is_final;

/// The most rules that are named.
const MAX_WARNINGS: usize = 20;

/// The most rules that are looked at, for all limits together. Beyond that, none is warned of.
const MAX_WORK: usize = 1 << 20;

/// A warning for each rule that drops the packets within a rate, and lets the others pass.
///
/// `ruleset` has been compiled, so its jumps make no loop.
pub fn backwards(ruleset: &Ruleset) -> Vec<Diagnostic> {
    let within = |action: &Action| matches!(action, Action::Limit(limit) if !limit.over);
    let (mut warnings, mut work) = (Vec::new(), MAX_WORK);
    for (id, chain) in (0..).zip(&ruleset.chains) {
        let table = &ruleset.tables[chain.table];
        for (index, rule) in chain.rules.iter().enumerate() {
            if warnings.len() == MAX_WARNINGS || !rule.actions.iter().any(within) {
                continue;
            }
            let Some(region) = Region::in_table(&rule.matches, table.family) else { continue };
            let mut walk = Walk { ruleset, family: table.family, region, work: &mut work };
            if walk.verdict(rule.verdict) == Fate::Dropped
                && walk.may_pass_from(id, index + 1)
                && !walk.is_taken_by(&chain.rules[..index])
                && work > 0
            {
                warnings.push(warning(rule, table.syntax));
            }
        }
    }
    warnings
}

fn warning(rule: &Rule, syntax: Syntax) -> Diagnostic {
    let message =
        format!("`{}` stops the packets within its limit, and lets the excess pass", rule.text);
    Diagnostic::new(message).at(&rule.origin).help(match syntax.of_rule(&rule.text) {
        Syntax::Iptables => {
            "to stop a flood, accept or return with the limit, and drop in the next rule"
        }
        _ => "to stop a flood, write `limit rate over`",
    })
}

/// What some rules do with the packets of a region.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    /// Some may be accepted.
    Accepted,
    /// None is accepted, but some may get past these rules.
    Undecided,
    Dropped,
}

/// Follows the packets of one region through a table.
struct Walk<'a> {
    ruleset: &'a Ruleset,
    family: TableFamily,
    region: Region<'a>,
    work: &'a mut usize,
}

impl<'a> Walk<'a> {
    /// Whether one of the `earlier` rules takes all the packets, so that none gets to the limit.
    fn is_taken_by(&mut self, earlier: &[Rule]) -> bool {
        *self.work = self.work.saturating_sub(earlier.len());
        let covers = |rule: &Rule| rule.matches.iter().all(|it| self.region.implies(it));
        earlier.iter().any(|rule| is_final(rule) && covers(rule))
    }

    /// Whether a packet that gets to rule `index` of `chain` may be accepted in the end.
    fn may_pass_from(&mut self, id: ChainId, index: usize) -> bool {
        let chain = &self.ruleset.chains[id as usize];
        match (self.rules(&chain.rules[index..]), chain.base) {
            (Fate::Undecided, Some(base)) => base.policy == Policy::Accept,
            (Fate::Undecided, None) => self.may_pass_in_callers(id),
            (fate, _) => fate == Fate::Accepted,
        }
    }

    /// The same, for a packet that returns from the chain `callee`.
    fn may_pass_in_callers(&mut self, callee: ChainId) -> bool {
        let ruleset = self.ruleset;
        for (id, chain) in (0..).zip(&ruleset.chains) {
            for (index, rule) in chain.rules.iter().enumerate() {
                if *self.work == 0 {
                    return false;
                }
                let mut verdicts = self.verdicts(rule).take_while(|_| self.spend());
                let calls = verdicts.find(|verdict| verdict.target() == Some(callee));
                let next = match calls {
                    None => continue,
                    Some(Verdict::Goto(_)) => chain.rules.len(),
                    Some(_) => index + 1,
                };
                // Only the packets that took this jump come back here.
                let Some(region) = self.region.clone().and(&rule.matches) else { continue };
                let mut walk = Walk { ruleset, family: self.family, region, work: self.work };
                if walk.may_pass_from(id, next) {
                    return true;
                }
            }
        }
        false
    }

    fn rules(&mut self, rules: &'a [Rule]) -> Fate {
        let mut some_returned = false;
        for rule in rules {
            if !self.spend() {
                break;
            }
            let matched = Region::in_table(&rule.matches, self.family);
            if matched.is_none_or(|matched| matched.is_apart_from(&self.region)) {
                continue;
            }
            let takes_all = rule.matches.iter().all(|condition| self.region.implies(condition))
                && rule.actions.iter().all(|it| matches!(it, Action::Log(_) | Action::Notrack));
            for verdict in self.verdicts(rule) {
                let leaves = matches!(verdict, Verdict::Return | Verdict::Goto(_));
                match self.verdict(verdict) {
                    Fate::Accepted => return Fate::Accepted,
                    Fate::Dropped if takes_all && !some_returned => return Fate::Dropped,
                    Fate::Dropped if takes_all => return Fate::Undecided,
                    Fate::Undecided if leaves && takes_all => return Fate::Undecided,
                    Fate::Undecided => some_returned |= leaves,
                    Fate::Dropped => {}
                }
            }
        }
        Fate::Undecided
    }

    fn verdict(&mut self, verdict: Verdict) -> Fate {
        match verdict {
            _ if !self.spend() => Fate::Undecided,
            Verdict::Accept | Verdict::Queue { .. } => Fate::Accepted,
            Verdict::Drop | Verdict::Reject(_) => Fate::Dropped,
            Verdict::Jump(id) | Verdict::Goto(id) => {
                self.rules(&self.ruleset.chains[id as usize].rules)
            }
            Verdict::Continue | Verdict::Return => Fate::Undecided,
        }
    }

    /// The verdict of `rule`, and those in its map.
    fn verdicts(&self, rule: &'a Rule) -> impl Iterator<Item = Verdict> + use<'a> {
        let elements = match rule.actions.last() {
            Some(Action::Dispatch(lookup)) => match &lookup.set {
                SetRef::Named(set) => &self.ruleset.sets[*set as usize].elements[..],
                SetRef::Anonymous(elements) => elements,
            },
            _ => &[],
        };
        elements.iter().take(*self.work).map(|element| element.verdict).chain([rule.verdict])
    }

    /// Counts a step, and says whether there was work left for it.
    fn spend(&mut self) -> bool {
        *self.work = self.work.saturating_sub(1);
        *self.work > 0
    }
}
