//! Diagonal tuple space search with mirror rules (Alutoin and Raatikainen, 2004).
//!
//! Two rules *conflict* if they overlap and neither covers the other. Give each
//! conflict a *resolving rule*, their overlap, and whatever rules a key matches
//! have one that is the most specific. The search is then the
//! [diagonal's](super::diagonal), whose resolvers this paper calls *mirror
//! rules*, but it may stop early: at a diagonal rule that is nobody's marker, or
//! at a match in the column, which rules out one in the row.
//!
//! ```text
//! rules      A = (*, 110*)   B = (00*, 111*)
//! marker     (00*, 11*) for B, which conflicts with A
//! mirror     (00*, 110*), to stand for A in column 2
//! key        (000, 110) hits in (2, 2), then in (2, 3), and the row is not searched
//! ```
//!
//! The paper lets the most specific rule win. A chain's first match need not be
//! that one, but it covers that one, and so is among its pre-computed answers.
//!
//! A lookup takes at most 3 (log2 w + 1) probes, and often a third fewer. The
//! price is the resolving rules: n rules can need n² / 4.

use tsfw_datapath::paper::hash::Role;
use tsfw_datapath::paper::{mirror, Kind};

use super::diagonal::{Diagonal, Shape};
use super::entries::{Entries, Precomputed, Scheme};
use super::filter::Filter;
use super::sets::{Change, Pairs};
use super::writer::{HeaderRule, Search, Writer};

/// Conflict detection.
#[derive(Default)]
struct Conflicts(Pairs);

impl Conflicts {
    /// What comes and goes with `rule`: itself and its resolving rules. In two
    /// fields, those cause no conflict that is not resolved already.
    fn change(
        &mut self,
        rule: Filter<2>,
        change: Change,
    ) -> impl Iterator<Item = (Filter<2>, Role)> + use<> {
        self.0.change(rule, change);
        let resolving = self.0.resolvers(rule).into_iter().map(|filter| (filter, Role::Resolver));
        resolving.chain([(rule, Role::Rule)])
    }
}

pub struct Mirror {
    conflicts: Conflicts,
    space: Diagonal,
}

impl Mirror {
    /// An empty space whose trees have every tuple.
    pub fn full(entries: Entries<2>, shape: Shape, widths: [u8; 2]) -> Self {
        let space = Diagonal::full(entries, Role::Mirror, shape, widths);
        Self { conflicts: Conflicts::default(), space }
    }
}

impl Scheme<2> for Mirror {
    fn change(&mut self, rule: Filter<2>, change: Change) {
        for (filter, role) in self.conflicts.change(rule, change) {
            self.space.original(filter, role, change);
        }
    }

    fn entries(&mut self) -> &mut Entries<2> {
        &mut self.space.entries
    }

    fn search(&self, key: Filter<2>, entries: &Precomputed<2>) -> Option<u32> {
        let (mut tuples, root) = self.space.prober(key, entries);
        mirror::search(&mut tuples, root)?
    }
}

/// Writes one partition, unless it is over `budget`.
pub fn index(rules: &[HeaderRule<2>], budget: usize, writer: &mut Writer<'_>) -> Option<Search> {
    let mut conflicts = Conflicts::default();
    let originals = rules.iter().flat_map(|rule| conflicts.change(rule.filter, Change::Add));
    let originals: Vec<_> = originals.take(budget).collect();
    if originals.len() == budget {
        return None;
    }
    let space = Diagonal::build(Entries::within(budget), Role::Mirror, &originals)?;
    Some(space.write(Kind::Mirror, rules, writer))
}
