//! What a rule's matches tell of the packets that meet them.

use smallvec::SmallVec;
use tsfw_datapath::key;
use tsfw_model::condition::{as_ranges, gather, Condition};
use tsfw_model::{Field, Match, Range, TableFamily};

/// A field, and the length and the bits, from the top, of a prefix of it.
pub type Prefix = (Field, u8, u128);

/// What is known of every packet that a rule matches.
pub struct Region<'a> {
    matches: &'a [Match],
    conditions: SmallVec<[Condition; 8]>,
}

impl<'a> Region<'a> {
    /// `None` if there is no such packet. The rule is in a table of this `family`.
    pub fn new(matches: &'a [Match], family: TableFamily) -> Option<Self> {
        let family = match family {
            TableFamily::Ip => Some(0),
            TableFamily::Ip6 => Some(1),
            TableFamily::Inet => None,
        };
        let mut region = Self { matches, conditions: gather(matches).0 };
        let by_address = region.fields().find_map(|field| match field.layout().presence {
            Some((key::IPV6, _, value)) => Some(value.into()),
            _ => None,
        });
        if let (Some(family), None) = (family.or(by_address), region.values(Field::Family)) {
            let values = Range::only(family).into();
            region.conditions.push(Condition { field: Field::Family, values, exact: true });
        }
        region.conditions.iter().all(|condition| !condition.values.is_empty()).then_some(region)
    }

    /// The matches that it was made from.
    pub fn matches(&self) -> &'a [Match] {
        self.matches
    }

    fn fields(&self) -> impl Iterator<Item = Field> {
        self.matches.iter().flat_map(Match::fields).copied()
    }

    fn values(&self, field: Field) -> Option<&[Range]> {
        self.conditions.iter().find(|known| known.field == field).map(|known| &known.values[..])
    }

    /// The shortest prefix around each field's values, in the order of the fields.
    pub fn outline(&self) -> SmallVec<[Prefix; 8]> {
        let prefixes = self.conditions.iter().filter_map(|Condition { field, values, .. }| {
            let prefix = values.hull()?.enclosing_prefix();
            let len = field.bits().saturating_sub((prefix.high - prefix.low).count_ones());
            (len > 0).then_some((*field, len as u8, prefix.low << (128 - field.bits())))
        });
        let mut outline: SmallVec<_> = prefixes.collect();
        outline.sort_unstable_by_key(|&(field, ..): &Prefix| field as u8);
        outline
    }

    /// Whether every packet in the region meets `condition`.
    pub fn implies(&self, condition: &Match) -> bool {
        match condition {
            Match::In(field, allowed) => self.lies_within(*field, allowed),
            _ if self.matches.contains(condition) => true,
            _ => as_ranges(condition).is_some_and(|(field, all)| self.lies_within(field, &all)),
        }
    }

    /// Whether it is proven that no packet is in both regions.
    pub fn is_apart_from(&self, other: &Region<'_>) -> bool {
        self.conditions.iter().any(|own| {
            let mut same = other.conditions.iter().filter(|theirs| theirs.field == own.field);
            same.any(|theirs| theirs.values.intersection(&own.values).is_empty())
        })
    }

    fn lies_within(&self, field: Field, allowed: &[Range]) -> bool {
        let is_allowed = |range: &Range| {
            let index = allowed.partition_point(|around| around.high < range.low);
            allowed.get(index).is_some_and(|a| a.contains(range.low) && a.contains(range.high))
        };
        match self.values(field) {
            Some(values) => values.iter().all(is_allowed),
            None => is_allowed(&field.domain()) && self.has(field),
        }
    }

    /// Whether every packet in the region has `field`: a later fragment has no port, say.
    fn has(&self, field: Field) -> bool {
        match field.layout().presence {
            None => true,
            Some((key::IPV6, _, family)) => {
                self.values(Field::Family) == Some(&[Range::only(family.into())])
            }
            Some((lane, mask, value)) => self.fields().any(|own| {
                own.layout().presence.is_some_and(|(l, _, v)| l == lane && v & mask == value)
            }),
        }
    }
}
