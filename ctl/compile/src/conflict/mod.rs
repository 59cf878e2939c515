//! Conflicts: pairs of rules between which nothing but their order decides.
//!
//! Two rules of a chain *conflict* if some packet matches both and neither
//! encloses the other. Their *resolving rule* matches just what they share. With
//! one for each conflict, the most specific rule can win in place of the first.

mod spell;

use std::cmp::Reverse;

use rustc_hash::FxHashMap;
use tsfw_classify::paper::filter::{Filter, Prefix};
use tsfw_classify::paper::sets::{Change, Covers, Pairs};
use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_model::{Chain, Field, Region, Rule, Verdict};

/// Two rules that conflict and whose verdicts differ.
pub struct Conflict<'a> {
    /// In the order of the chain.
    pub rules: [&'a Rule; 2],
    /// The conditions of the resolving rule.
    pub overlap: String,
    /// The resolving rule, if the chain has it.
    pub resolved_by: Option<&'a Rule>,
}

/// The longest prefixes that hold the sources and the destinations of `region`.
pub fn address_prefixes(region: &Region<'_>) -> Filter<2> {
    let around = |field: Field| Some(Prefix::around(region.values(field)?.hull()?, field.bits()));
    let fields = [[Field::Saddr4, Field::Saddr6], [Field::Daddr4, Field::Daddr6]];
    Filter(fields.map(|either| either.into_iter().find_map(around).unwrap_or(Prefix::ANY)))
}

/// The rules of a chain that have a verdict, indexed by their addresses.
struct RuleIndex<'a> {
    rules: &'a [Rule],
    regions: Vec<Option<Region<'a>>>,
    /// The rules by the prefixes around their addresses.
    by_addresses: FxHashMap<Filter<2>, Vec<usize>>,
}

impl<'a> RuleIndex<'a> {
    fn new(rules: &'a [Rule]) -> Self {
        let region =
            |rule: &'a Rule| Region::of_rule(rule).filter(|_| rule.verdict != Verdict::Continue);
        let regions: Vec<_> = rules.iter().map(region).collect();
        let mut by_addresses: FxHashMap<_, Vec<_>> = FxHashMap::default();
        for (number, region) in regions.iter().enumerate() {
            if let Some(region) = region {
                by_addresses.entry(address_prefixes(region)).or_default().push(number);
            }
        }
        Self { rules, regions, by_addresses }
    }

    fn region(&self, number: usize) -> &Region<'a> {
        self.regions[number].as_ref().expect("only rules with a region are indexed")
    }

    /// Visits each pair of rules whose addresses overlap, the earlier rule first.
    fn overlapping(&self, mut visit: impl FnMut(usize, usize)) {
        let (mut covers, mut pairs) = (Covers::default(), Pairs::default());
        for &addresses in self.by_addresses.keys() {
            covers.change(addresses, Change::Add);
            pairs.change(addresses, Change::Add);
        }
        for (addresses, own) in &self.by_addresses {
            let above = covers.of(addresses, &self.by_addresses).into_iter().map(|(at, _)| *at);
            let across = pairs.across(*addresses, 0).filter(|other| !other.covers(addresses));
            for other in above.chain(across) {
                for &a in &self.by_addresses[&other] {
                    let unseen = own.iter().filter(|&&b| other != *addresses || a < b);
                    unseen.for_each(|&b| visit(a.min(b), a.max(b)));
                }
            }
        }
    }

    /// The pairs that conflict and whose verdicts differ, in order.
    fn conflicts(&self) -> impl Iterator<Item = Conflict<'a>> {
        let mut pairs = Vec::new();
        self.overlapping(|a, b| {
            let (first, second) = (self.region(a), self.region(b));
            if self.rules[a].verdict != self.rules[b].verdict
                && !first.is_apart_from(second)
                && !first.encloses(second)
                && !second.encloses(first)
            {
                pairs.push([a as u32, b as u32]);
            }
        });
        pairs.sort_unstable();
        pairs.into_iter().filter_map(|pair| {
            let [a, b] = pair.map(|number| number as usize);
            let overlap = self.region(a).intersection(self.region(b))?;
            let mut alike =
                self.by_addresses.get(&address_prefixes(&overlap)).into_iter().flatten();
            let is_overlap =
                |other: &Region<'_>| other.encloses(&overlap) && overlap.encloses(other);
            let resolver = alike.find(|&&number| is_overlap(self.region(number)));
            Some(Conflict {
                rules: [&self.rules[a], &self.rules[b]],
                overlap: spell::conditions(&overlap),
                resolved_by: resolver.map(|&number| &self.rules[number]),
            })
        })
    }

    /// The rules' numbers, with each moved to just before the first that encloses it.
    fn specific_order(&self) -> Vec<u32> {
        // Among the rules that move to one place, the one that most others enclose goes first.
        // That is a valid order: whatever encloses a rule also encloses the rules within it.
        let mut ranks: Vec<_> = (0..self.rules.len()).map(|own| (own, Reverse(0))).collect();
        self.overlapping(|a, b| {
            let (outer, inner) =
                match [(a, b), (b, a)].map(|(o, i)| self.region(o).encloses(self.region(i))) {
                    [true, false] => (a, b),
                    [false, true] => (b, a),
                    _ => return,
                };
            let (place, Reverse(enclosures)) = ranks[inner];
            ranks[inner] = (place.min(outer), Reverse(enclosures + 1));
        });
        let mut order: Vec<u32> = (0..self.rules.len() as u32).collect();
        order.sort_by_key(|&number| ranks[number as usize]);
        order
    }
}

/// The conflicts of `chain` whose verdicts differ.
pub fn conflicts(chain: &Chain) -> Vec<Conflict<'_>> {
    RuleIndex::new(&chain.rules).conflicts().collect()
}

/// Reorders `chain` so that its first match is a most specific one, and returns
/// where each rule was before.
pub fn most_specific_first(chain: &mut Chain) -> Result<Vec<u32>> {
    let index = RuleIndex::new(&chain.rules);
    if let Some(Conflict { rules: [earlier, later], overlap, .. }) =
        index.conflicts().find(|conflict| conflict.resolved_by.is_none())
    {
        let message = format!(
            "`{}` conflicts with `{}` at {}: neither is the more specific",
            later.text, earlier.text, earlier.origin
        );
        let help = format!("add a rule for `{overlap}`; `tsctl check --conflicts` lists them all");
        return Err(Diagnostic::new(message).at(&later.origin).help(help));
    }
    let order = index.specific_order();
    drop(index);
    let mut written = std::mem::take(&mut chain.rules);
    chain.rules.extend(order.iter().map(|&number| std::mem::take(&mut written[number as usize])));
    Ok(order)
}
