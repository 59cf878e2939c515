// SPDX-License-Identifier: MIT OR GPL-2.0

//! Checks on a ruleset before it goes live, in time linear in its size.
//!
//! [`segment()`] checks one segment, once. [`links()`] checks the references
//! between segments, whenever any of them changes.

use super::action::MAX_PREFIX;
use super::chain::{self, Chain, Hook, Rule, MAX_PARTITIONS};
use super::key::{self, Lane};
use super::limit::Rate;
use super::pace::Pace;
use super::paper;
use super::recent::{Use, STAMPS};
use super::segment::{self, Segments};
use super::set::{Entry, Set};
use super::step::{Lookup, Step};
use super::table::{Hit, Link, LongList, Node, RangeMap, Target, Tuple, MAX_HEIGHT, NODE_ALIGN};
use super::text::MAX_PATTERN;
use super::verdict::Verdict;
use super::wire::{Array, Record, Span};

/// What is wrong with a segment.
pub type Flaw = &'static str;

const TRUNCATED: Flaw = "a section lies outside its segment";

pub(super) fn ensure(condition: bool, flaw: Flaw) -> Result<(), Flaw> {
    condition.then_some(()).ok_or(flaw)
}

/// Checks each record of `array`. One that does not decode is `unknown`.
fn each<T: Record>(
    pace: &Pace,
    array: Option<Array<'_, T>>,
    unknown: Flaw,
    mut check: impl FnMut(T) -> Result<(), Flaw>,
) -> Result<(), Flaw> {
    let array = array.ok_or(TRUNCATED)?;
    pace.over(0..array.size()).try_for_each(|index| check(array.get(index).ok_or(unknown)?))
}

/// Checks a segment on its own.
pub fn segment(bytes: &[u8], pace: &Pace) -> Result<(), Flaw> {
    let header = segment::Header::read(bytes, 0).ok_or("the segment has no header")?;
    ensure(header.version == segment::VERSION, "the tables' format is of another version")?;
    ensure(bytes.len() <= segment::MAX_SIZE, "the segment is too large")?;
    header.notes.of(bytes).ok_or(TRUNCATED)?;
    match header.kind {
        segment::NOTES => Ok(()),
        segment::CHAIN => {
            let view = Chain::new(bytes).ok_or(TRUNCATED)?;
            view.header().removed.of(bytes).ok_or(TRUNCATED)?;
            chain(view, pace)
        }
        segment::SET => {
            let set = Set::new(bytes).ok_or(TRUNCATED)?;
            let tables =
                Tables { nodes: set.nodes, candidates: 0, entries: set.entries.size(), pace };
            tables.check()?;
            tables.root(set.root)
        }
        _ => Err("unknown kind of segment"),
    }
}

fn chain(chain: Chain<'_>, pace: &Pace) -> Result<(), Flaw> {
    let chain::Header { base, facts, all_facts, .. } = chain.header();
    ensure(base.families < 4, "unknown family")?;
    ensure(usize::from(base.hook) < Hook::ALL.len(), "unknown hook")?;
    ensure(facts & !all_facts == 0, "the tables read a fact that the chain does not declare")?;

    let rules = chain.rules().ok_or(TRUNCATED)?.size();
    let identities = chain.identities().ok_or(TRUNCATED)?.size();
    ensure(rules < Hit::MAX_RULES, "too many rules in one chain")?;
    ensure(identities.checked_sub(1) == Some(rules), "a rule has no identity")?;
    let anchors = chain.anchors().ok_or(TRUNCATED)?.size();
    ensure(anchors == 0 || anchors == rules, "a rule of a patch has no anchor")?;

    let tables = Tables {
        nodes: chain.nodes().ok_or(TRUNCATED)?,
        candidates: chain.candidates().ok_or(TRUNCATED)?.size(),
        entries: chain.entries().ok_or(TRUNCATED)?.size(),
        pace,
    };
    tables.check()?;
    for class in 0..=key::CLASS.max_value() {
        let partitions = chain.partitions(class).ok_or(TRUNCATED)?;
        ensure(partitions.size() <= MAX_PARTITIONS, "too many partitions")?;
        each(pace, Some(partitions), TRUNCATED, |partition| tables.root(partition.root))?;
    }
    each(pace, chain.candidates(), TRUNCATED, |candidate| {
        ensure(candidate.hit.rule() < rules, "a candidate names no rule")
    })?;
    each(pace, chain.steps(), "unknown kind of step", |it| step(chain, &tables, it))?;
    each(pace, chain.rules(), TRUNCATED, |it| rule(chain, it))
}

fn rule(chain: Chain<'_>, rule: Rule) -> Result<(), Flaw> {
    let len = rule.first_guard().wrapping_sub(rule.first_step).wrapping_add(rule.guard.into());
    let steps = chain.steps().and_then(|steps| steps.slice(rule.first_step, len));
    steps.ok_or("a rule's steps lie outside their section")?;
    let undeclared = rule.facts & !chain.header().all_facts;
    ensure(undeclared == 0, "a rule reads a fact that the chain does not declare")
}

fn step(chain: Chain<'_>, tables: &Tables<'_>, step: Step) -> Result<(), Flaw> {
    match step {
        Step::Mask(test) => word(test.word),
        Step::Within(test) => lane(test.lane),
        Step::Member(lookup) | Step::Dispatch(lookup) => {
            let lanes = chain.data(lookup.lanes).map(Array::new);
            ensure(
                lookup.lanes.len as usize <= key::WORDS * Lane::SIZE,
                "a set's key is too wide",
            )?;
            each(tables.pace, lanes, TRUNCATED, lane)?;
            tables.root(lookup.root)
        }
        Step::Text(text) => {
            let len = chain.data(text.pattern).ok_or(TRUNCATED)?.len();
            ensure((1..=MAX_PATTERN).contains(&(len >> 1)), "a pattern is empty or too long")
        }
        Step::Limit(limit) => {
            let steps = chain.steps().ok_or(TRUNCATED)?.size();
            ensure(limit.bucket < steps, "a limit names no bucket")?;
            ensure(data::<Rate>(chain, limit.rate)?.amount != 0, "a limit has no rate")
        }
        Step::Recent(recent) => {
            let hits = data::<Use>(chain, recent.details)?.query.hits;
            ensure(usize::from(hits) <= STAMPS, "a hitcount is too high")
        }
        Step::Log(log) => {
            let prefix = chain.data(log.prefix).ok_or(TRUNCATED)?;
            ensure(prefix.len() <= MAX_PREFIX, "a log prefix is too long")?;
            ensure(!prefix.iter().any(u8::is_ascii_control), "a log prefix is not text")?;
            ensure(log.level < 8, "unknown log level")
        }
        Step::Notrack(()) => Ok(()),
    }
}

fn data<T: Record>(chain: Chain<'_>, span: Span) -> Result<T, Flaw> {
    T::read(chain.data(span).ok_or(TRUNCATED)?, 0).ok_or("a step's data is damaged")
}

fn word(index: u8) -> Result<(), Flaw> {
    ensure(usize::from(index) < key::WORDS, "a word lies outside the key")
}

fn lane(lane: Lane) -> Result<(), Flaw> {
    let fits = (1..=32).contains(&lane.bits) && lane.shift.saturating_add(lane.bits) <= 64;
    ensure(fits, "a lane lies outside its word")?;
    word(lane.word)
}

/// A section of nodes, and how many candidates and entries its links can name.
struct Tables<'a> {
    nodes: &'a [u8],
    candidates: u32,
    entries: u32,
    pace: &'a Pace,
}

impl Tables<'_> {
    const CUT_SHORT: Flaw = "a table is cut short";

    /// Checks every node. They lie end to end, padded with zeros.
    fn check(&self) -> Result<(), Flaw> {
        let mut at = 0;
        while let Some(node) = Node::read(self.nodes, at) {
            self.pace.step();
            let size = match node.tag {
                0 => NODE_ALIGN,
                Link::TUPLE => self.tuple(at)?,
                Link::RANGE_MAP => self.range_map(at)?,
                Link::PAPER => {
                    paper::verify::node(self.nodes, at, self.pace, |link| self.root(link))?
                }
                Link::LONG_LIST => {
                    let list: LongList = self.read(at)?;
                    self.list(list.first, list.len)?;
                    LongList::SIZE
                }
                _ => return Err("unknown kind of table"),
            };
            at = at.wrapping_add(size).next_multiple_of(NODE_ALIGN);
        }
        Ok(())
    }

    fn read<T: Record>(&self, at: usize) -> Result<T, Flaw> {
        T::read(self.nodes, at).ok_or(Self::CUT_SHORT)
    }

    /// Checks the tuple table at `at` and returns its size.
    fn tuple(&self, at: usize) -> Result<usize, Flaw> {
        let table: Tuple = self.read(at)?;
        word(table.word_a)?;
        word(table.word_b)?;
        ensure((36..64).contains(&table.shift), "a tuple table has an impossible size")?;
        let size = Link::SIZE.wrapping_shl(64u32.wrapping_sub(table.shift));
        let start = at.wrapping_add(Tuple::SIZE);
        let slots = self.nodes.get(start..start.wrapping_add(size)).ok_or(Self::CUT_SHORT)?;
        Array::new(slots).try_for_each(|link| self.link(link, table.node.height))?;
        Ok(size.wrapping_add(Tuple::SIZE))
    }

    /// Checks the range map at `at` and returns its size.
    fn range_map(&self, at: usize) -> Result<usize, Flaw> {
        let map: RangeMap = self.read(at)?;
        lane(map.lane)?;
        ensure(map.buckets != 0 && map.window != 0, "a range map is empty")?;
        let (buckets, ranges) = map.body(self.nodes, at).ok_or(Self::CUT_SHORT)?;
        let mut ranges = ranges.slice(0, map.ranges).ok_or(Self::CUT_SHORT)?;
        let inside =
            self.pace.over(buckets).all(|index| index.saturating_add(map.window) <= map.ranges);
        ensure(inside, "a window lies outside its range map")?;
        ranges.try_for_each(|range| self.link(range.link, map.node.height))?;
        let body = ((map.buckets as usize) << 2).wrapping_add((map.ranges as usize) << 3);
        Ok(body.wrapping_add(RangeMap::SIZE))
    }

    fn root(&self, link: Link) -> Result<(), Flaw> {
        self.link(link, MAX_HEIGHT + 1)
    }

    /// Checks a link out of a node of `height`.
    #[inline]
    fn link(&self, link: Link, height: u8) -> Result<(), Flaw> {
        self.pace.step();
        let (at, tag) = match link.target() {
            Target::List(first, len) => return self.list(first, len),
            Target::Entry(index) => return ensure(index < self.entries, "a link names no entry"),
            Target::LongList(at) => (at, Link::LONG_LIST),
            Target::RangeMap(at) => (at, Link::RANGE_MAP),
            Target::Tuple(at) => (at, Link::TUPLE),
            Target::Paper(at) => (at, Link::PAPER),
        };
        let node = Node::read(self.nodes, at).filter(|node| node.tag == tag);
        let node = node.ok_or("a link names no table")?;
        ensure(node.height < height, "tables are nested too deeply or in a loop")
    }

    fn list(&self, first: u32, len: u32) -> Result<(), Flaw> {
        ensure(first.saturating_add(len) <= self.candidates, "a list lies outside its section")
    }
}

/// Checks that what the segment in `slot` names in others is there, and of the right kind.
///
/// Chains that jump in a circle pass: the [walk](super::walk::MAX_WORK) cuts them short.
pub fn links<S: Segments + ?Sized>(segments: &S, slot: u32, pace: &Pace) -> Result<(), Flaw> {
    let set = |slot| {
        let found = slot == 0 || segments.segment(slot).and_then(Set::new).is_some();
        ensure(found, "a lookup names no set")
    };
    let verdict = |verdict: Verdict| {
        let Some(slot) = verdict.target() else { return Ok(()) };
        let target = segments.segment(slot).and_then(Chain::new).ok_or("a jump names no chain")?;
        ensure(target.header().base.families == 0, "a jump names a base chain")
    };
    let entry = |entry: Entry| verdict(entry.verdict).and(set(entry.shard));

    let bytes = segments.segment(slot).ok_or("a slot is empty")?;
    if let Some(chain) = Chain::new(bytes) {
        segments.segment(chain.header().patch).ok_or("a chain's patch has no slot")?;
        each(pace, chain.rules(), TRUNCATED, |rule| verdict(rule.verdict))?;
        each(pace, chain.entries(), TRUNCATED, entry)?;
        each(pace, chain.steps(), "unknown kind of step", |step| match step {
            Step::Member(Lookup { slot, .. }) | Step::Dispatch(Lookup { slot, .. }) => set(slot),
            _ => Ok(()),
        })?;
    } else if let Some(set) = Set::new(bytes) {
        each(pace, Some(set.entries), TRUNCATED, entry)?;
    }
    Ok(())
}
