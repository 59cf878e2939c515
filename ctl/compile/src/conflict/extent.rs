//! The packets that a rule matches, in a form that can be compared.

use tsfw_classify::paper::filter::{Filter, Prefix};
use tsfw_datapath::key;
use tsfw_model::condition::{as_ranges, gather};
use tsfw_model::{Action, Field, Match, Range, Ranges, Rule};

#[derive(Clone, Default)]
pub struct Extent<'a> {
    /// The values of each field that the rule narrows, in the order of the fields.
    pub(super) fields: Vec<(Field, Ranges)>,
    /// What is no range: sets, strings and scattered bits. Two of them are taken
    /// to overlap unless they plainly contradict each other.
    pub(super) others: Vec<&'a Match>,
}

impl<'a> Extent<'a> {
    /// `None` if the rule matches nothing.
    pub fn of(rule: &'a Rule) -> Option<Self> {
        let late = rule.actions.iter().filter_map(|action| match action {
            Action::Test(condition) => Some(condition),
            _ => None,
        });
        let mut extent = Self::default();
        for condition in rule.matches.iter().chain(late) {
            for field in condition.fields() {
                if let Some((key::IPV6, _, family)) = field.layout().presence {
                    extent.narrow(Field::Family, &Range::only(family.into()).into());
                }
            }
            for sieve in gather(std::slice::from_ref(condition)).0 {
                extent.narrow(sieve.field, &sieve.values);
            }
            extent.others.extend(as_ranges(condition).is_none().then_some(condition));
        }
        extent.fields.iter().all(|(_, values)| !values.is_empty()).then_some(extent)
    }

    fn narrow(&mut self, field: Field, values: &Ranges) {
        match self.fields.binary_search_by_key(&(field as u8), |own| own.0 as u8) {
            Ok(at) => self.fields[at].1 = self.fields[at].1.intersection(values),
            Err(at) => self.fields.insert(at, (field, values.clone())),
        }
    }

    /// The values that `field` must have, unless it may have any.
    pub fn values(&self, field: Field) -> Option<&Ranges> {
        self.fields.iter().find(|own| own.0 == field).map(|own| &own.1)
    }

    /// The longest prefixes that hold its source and its destination.
    pub fn addresses(&self) -> Filter<2> {
        let around = |field: Field| Some(Prefix::around(self.values(field)?.hull()?, field.bits()));
        let fields = [[Field::Saddr4, Field::Saddr6], [Field::Daddr4, Field::Daddr6]];
        Filter(fields.map(|either| either.into_iter().find_map(around).unwrap_or(Prefix::ANY)))
    }

    /// Whether every packet of `inner` is one of its own.
    pub fn encloses(&self, inner: &Self) -> bool {
        let within = |(field, outer): &(Field, Ranges)| {
            let held = |range: &Range| {
                first_reaching(outer, range)
                    .is_some_and(|o| o.contains(range.low) && o.contains(range.high))
            };
            inner.values(*field).is_some_and(|values| values.iter().all(held))
        };
        self.fields.iter().all(within) && self.others.iter().all(|own| inner.others.contains(own))
    }

    pub fn equals(&self, other: &Self) -> bool {
        self.encloses(other) && other.encloses(self)
    }

    /// Whether they overlap while neither encloses the other.
    pub fn conflicts(&self, other: &Self) -> bool {
        let meets = |(field, own): &(Field, Ranges)| {
            let met =
                |range: &Range| first_reaching(own, range).is_some_and(|o| o.low <= range.high);
            other.values(*field).is_none_or(|values| values.iter().any(met))
        };
        self.fields.iter().all(meets)
            && !self.others.iter().any(|a| other.others.iter().any(|b| contradict(a, b)))
            && !self.encloses(other)
            && !other.encloses(self)
    }

    /// What they share.
    pub fn overlap(&self, other: &Self) -> Self {
        let mut both = self.clone();
        other.fields.iter().for_each(|(field, values)| both.narrow(*field, values));
        both.others.extend(other.others.iter().filter(|new| !self.others.contains(new)));
        both
    }
}

/// The first of `ranges` that does not end before `range` starts.
fn first_reaching<'a>(ranges: &'a [Range], range: &Range) -> Option<&'a Range> {
    ranges.get(ranges.partition_point(|own| own.high < range.low))
}

fn contradict(a: &Match, b: &Match) -> bool {
    match (a, b) {
        (
            Match::Bits { field, mask: a, negated: false },
            Match::Bits { field: other, mask: b, negated: false },
        ) => field == other && (a.value ^ b.value) & a.mask & b.mask != 0,
        _ => a.clone().negate() == *b,
    }
}
