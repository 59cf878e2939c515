//! Lowers a rule to cells, which engines index, and steps for the rest.
//!
//! A rule with alternatives becomes a cell for each combination of them. Where
//! that would make too many, one cell spans the alternatives and a step tells
//! them apart.

use smallvec::{smallvec, SmallVec};
use tsfw_datapath::chain;
use tsfw_datapath::key::{self, Lane};
use tsfw_datapath::table::{Candidate, Hit};

use super::condition::{by_lane, gather, Condition};
use super::steps::Steps;
use crate::diagnostic::{Diagnostic, Result};
use crate::engine::space::{Bounds, SpaceBuilder};
use crate::image::chain_slot;
use crate::model::{Family, Field, Match, Range, Ranges, Rule, Verdict};

/// A rule may always have this many cells...
const CELLS_FLOOR: usize = 64;
/// ...and two for each of its ranges, up to this many.
const CELLS_CEILING: usize = 1024;

/// The most MiB in the cells of one chain.
const MAX_CELLS_MIB: usize = 1024;

/// The lanes that a candidate tests under a mask.
const MASKED: [Lane; 2] = [key::SADDR[0], key::DADDR[0]];

/// Bounds on some lanes. The others are free.
type Shape = SmallVec<[(Lane, Bounds); 12]>;

/// The cells of one chain, as its rules are lowered in order.
#[derive(Default)]
pub struct Cells {
    /// For each [class](key::CLASS) of packets. A runt is searched in two: its
    /// own class's, which has the guards, and its family's.
    pub spaces: [SpaceBuilder; 4],
    /// The facts that the cells read.
    pub facts: u16,
}

/// Adds rule `number` to `cells` and `steps`. The chain sees the packets of `families`.
pub fn lower(
    rule: &Rule,
    number: u32,
    families: u8,
    cells: &mut Cells,
    steps: &mut Steps<'_>,
) -> Result<chain::Rule> {
    steps.begin(&rule.origin);
    let proper = outline(&rule.matches, families, cells, steps)?;
    let tests = steps.count()?;
    rule.actions.iter().try_for_each(|action| steps.action(action))?;
    let actions = steps.count()? - tests;

    if !rule.guard.is_empty() {
        steps.fence();
        let guard = outline(&rule.guard, families, cells, steps)?;
        cells.add(&guard, number, 0, true);
    }
    let verdict = match rule.verdict {
        Verdict::Accept if actions == 0 => Hit::ACCEPT,
        Verdict::Drop if actions == 0 => Hit::DROP,
        _ => 0,
    };
    cells.add(&proper, number, Hit::PROPER | verdict, actions == 0 && rule.verdict.ends_chain());
    if cells.spaces.iter().map(SpaceBuilder::memory).sum::<usize>() > MAX_CELLS_MIB << 20 {
        let message = format!("the rules of this chain expand to more than {MAX_CELLS_MIB} MiB");
        return Err(Diagnostic::new(message)
            .at(&rule.origin)
            .help("use named sets, or more chains"));
    }
    steps.end(tests, actions, rule.verdict.map(chain_slot))
}

/// The cells of some matches.
struct Outline {
    shapes: SmallVec<[Shape; 1]>,
    families: u8,
    /// Whether every key within a shape meets the matches.
    whole: bool,
    /// Whether candidates alone cannot tell.
    tested: bool,
}

impl Cells {
    fn add(&mut self, outline: &Outline, number: u32, flags: u8, ends_chain: bool) {
        let hit = Hit::new(number, flags | if outline.tested { Hit::TESTS } else { 0 });
        for family in Family::ALL.into_iter().filter(|family| outline.families & family.bit() != 0)
        {
            let space = &mut self.spaces[usize::from(!hit.has(Hit::PROPER)) << 1 | family as usize];
            for shape in
                outline.shapes.iter().filter(|shape| shape.iter().all(|(_, b)| b.low <= b.high))
            {
                space.push(candidate(shape, hit), outline.whole && ends_chain, shape);
            }
        }
    }
}

/// Works out the cells of `matches`, and adds the steps that their candidates need.
fn outline(
    matches: &[Match],
    mut families: u8,
    cells: &mut Cells,
    steps: &mut Steps<'_>,
) -> Result<Outline> {
    let (mut conditions, others) = gather(matches);
    if conditions.iter().any(|condition| condition.values.is_empty()) {
        families = 0;
    }
    let mut base = Shape::new();
    let steps_before = steps.count()?;

    for field in matches.iter().flat_map(|condition| condition.fields()) {
        match field.layout().presence {
            Some((key::IPV6, _, value)) => families &= 1 << value,
            Some((key::PRESENT, _, value)) => {
                narrow(&mut base, key::PRESENT, value, key::PRESENT.max_value())
            }
            Some((lane, _, value)) => {
                narrow(&mut base, lane, value, value);
                cells.facts |= indexed_fact(*field);
                steps.presence(*field);
            }
            None => {}
        }
    }

    // The family chooses the partitions, so it needs no test.
    conditions.retain(|condition| match (condition.field, condition.values.first()) {
        (Field::Family, Some(only)) => {
            families &= 1 << only.low;
            false
        }
        _ => true,
    });

    let (shapes, whole) = expand(base, &mut conditions, cells, steps)?;
    others.iter().try_for_each(|condition| steps.test(condition))?;
    let tested = steps.count()? > steps_before;
    Ok(Outline { shapes, families, whole: whole && others.is_empty(), tested })
}

/// Multiplies `base` by each condition's alternatives, and adds the steps that
/// candidates need. Also says whether the shapes are exactly the conditions.
fn expand(
    base: Shape,
    conditions: &mut [Condition],
    cells: &mut Cells,
    steps: &mut Steps<'_>,
) -> Result<(SmallVec<[Shape; 1]>, bool)> {
    let ranges: usize = conditions.iter().map(|condition| condition.values.len()).sum();
    let limit = (2 * ranges).clamp(CELLS_FLOOR, CELLS_CEILING);
    let mut shapes: SmallVec<[Shape; 1]> = smallvec![base];
    let mut whole = true;
    conditions.sort_by_key(|condition| condition.values.len());
    for Condition { field, values, exact } in &*conditions {
        let lanes = field.layout().lanes;
        let alternatives = alternatives(*field, values, limit / shapes.len());
        let mut tested = alternatives.is_some();
        whole &= tested;
        let alternatives =
            alternatives.unwrap_or_else(|| hull(lanes, values).into_iter().collect());
        let mut add = |shape: &mut Shape, range: Range| {
            for (lane, low, high) in
                by_lane(lanes, range).filter(|&(l, low, high)| high - low < l.max_value())
            {
                tested &= MASKED.contains(&lane) || Candidate::RANGED.contains(&lane);
                narrow(shape, lane, low, high);
            }
        };
        if field.layout().fact.is_some() && indexed_fact(*field) == 0 {
            (tested, whole) = (false, false);
        } else if let [only] = alternatives[..] {
            shapes.iter_mut().for_each(|shape| add(shape, only));
        } else if !alternatives.is_empty() {
            let pairs = shapes
                .iter()
                .flat_map(|shape| alternatives.iter().map(move |&range| (shape.clone(), range)));
            shapes = pairs
                .map(|(mut shape, range)| {
                    add(&mut shape, range);
                    shape
                })
                .collect();
        }
        cells.facts |= indexed_fact(*field);
        if !tested && *exact {
            steps.ranges(*field, values)?;
        }
    }
    Ok((shapes, whole))
}

/// The bit of the fact behind `field`, if tables may read it. An address's type
/// takes a route lookup, so it waits until a rule's other conditions hold.
fn indexed_fact(field: Field) -> u16 {
    match field {
        Field::SaddrType | Field::DaddrType => 0,
        _ => field.layout().fact.map_or(0, |fact| fact.bit()),
    }
}

/// Whether a cell's bounds on `lanes` have to be a prefix.
fn needs_prefix(lanes: &[Lane]) -> bool {
    lanes.len() > 1 || MASKED.contains(&lanes[0])
}

/// `values` as at most `limit` ranges that cells can have.
fn alternatives(field: Field, values: &Ranges, limit: usize) -> Option<SmallVec<[Range; 2]>> {
    let prefixes = needs_prefix(field.layout().lanes);
    if matches!(values[..], [only] if !prefixes || only.is_prefix()) {
        return Some(SmallVec::from_slice(values));
    }
    // Cells for "anything but" would be many and narrow nothing.
    let covered =
        values.iter().fold(0u128, |sum, range| sum.saturating_add(range.high - range.low));
    if covered > field.domain().high / 2 {
        return None;
    }
    let pieces: SmallVec<[Range; 2]> = if prefixes {
        values.iter().flat_map(|range| range.prefixes()).take(limit + 1).collect()
    } else {
        values.iter().copied().take(limit + 1).collect()
    };
    (pieces.len() <= limit).then_some(pieces)
}

/// One range that a cell can have and that holds all of `values`.
fn hull(lanes: &[Lane], values: &Ranges) -> Option<Range> {
    values.hull().map(|hull| if needs_prefix(lanes) { hull.enclosing_prefix() } else { hull })
}

fn narrow(shape: &mut Shape, lane: Lane, low: u32, high: u32) {
    let bounds = Bounds { low, high };
    match shape.iter_mut().find(|(known, _)| *known == lane) {
        Some((_, known)) => *known = known.clip(bounds),
        None => shape.push((lane, bounds)),
    }
}

/// The candidate that tests `shape`, as far as a candidate can.
fn candidate(shape: &Shape, hit: Hit) -> Candidate {
    let high = Candidate::RANGED.iter().map(|lane| lane.place(u32::MAX)).sum();
    let mut candidate = Candidate { high, hit, ..Candidate::default() };
    for &(lane, Bounds { low, high }) in shape {
        if MASKED.contains(&lane) {
            candidate.address_mask |= lane.place(!(low ^ high));
            candidate.address |= lane.place(low);
        } else if Candidate::RANGED.contains(&lane) {
            candidate.low |= lane.place(low);
            candidate.high ^= lane.place(!high);
        }
    }
    candidate
}
