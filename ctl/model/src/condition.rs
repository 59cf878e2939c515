//! Brings a rule's matches into one form for each field.

use smallvec::SmallVec;
use tsfw_datapath::key::{self, Lane};

use crate::{Field, Match, Range, Ranges};

/// A field and the values that it must have.
pub struct Condition {
    pub field: Field,
    pub values: Ranges,
    /// Whether `values` is just what a match asks for. If not, it is a superset, and a step
    /// makes the real test.
    pub exact: bool,
}

/// The ranges that `condition` amounts to, if it is on one field and ranges can express it.
pub fn as_ranges(condition: &Match) -> Option<(Field, Ranges)> {
    match condition {
        Match::In(field, ranges) => Some((*field, ranges.clone())),
        Match::Bits { field, mask, negated } => {
            let free = field.domain().high & !mask.mask;
            if free & free.wrapping_add(1) != 0 {
                return None;
            }
            let possible = mask.value & !mask.mask == 0;
            let ranges: Ranges =
                possible.then(|| Range::new(mask.value, mask.value | free)).into_iter().collect();
            Some((*field, if *negated { ranges.complement(field.domain()) } else { ranges }))
        }
        Match::Member { .. } | Match::Text { .. } => None,
    }
}

/// Ranges that hold every value that meets `condition`, for one that is not [`as_ranges`].
pub(crate) fn enclosing_ranges(condition: &Match) -> Option<(Field, Ranges)> {
    let Match::Bits { field, mask, negated: false } = condition else { return None };
    let len = (mask.mask << (128 - field.bits())).leading_ones();
    Some((*field, Range::prefix(mask.value, len, field.bits()).into()))
}

/// Sorts `matches` into one condition for each field that they narrow, and the
/// matches that are not ranges and so always need a step.
pub fn gather(matches: &[Match]) -> (SmallVec<[Condition; 8]>, SmallVec<[&Match; 2]>) {
    let mut conditions: SmallVec<[Condition; 8]> = SmallVec::new();
    let mut others = SmallVec::new();
    for condition in matches {
        let ranges = as_ranges(condition);
        let exact = ranges.is_some();
        if !exact {
            others.push(condition);
        }
        let Some((field, values)) = ranges.or_else(|| enclosing_ranges(condition)) else {
            continue;
        };
        match conditions.iter_mut().find(|known| known.field == field) {
            Some(known) => {
                known.values = known.values.intersection(&values);
                known.exact |= exact;
            }
            None => conditions.push(Condition { field, values, exact }),
        }
    }
    // Only the test of its value finds out whether a packet has a field outside the key.
    conditions.retain(|it| !it.field.is_in_key() || it.values[..] != [it.field.domain()]);
    (conditions, others)
}

/// The part of `range` in each of `lanes`. A range over several lanes must be a prefix.
pub fn by_lane(lanes: &[Lane], range: Range) -> impl Iterator<Item = (Lane, u32, u32)> {
    let (mut low, mut high) = (range.low, range.high);
    lanes.iter().rev().map(move |&lane| {
        let part = (lane, low as u32 & lane.max_value(), high as u32 & lane.max_value());
        (low, high) = (low >> lane.bits, high >> lane.bits);
        match part {
            // The ICMP type shares its bits with the port that candidates test.
            (key::ICMP_TYPE, low, high) => (key::SPORT, low << 8, high << 8 | 0xff),
            part => part,
        }
    })
}
