//! Writes the steps of a chain's rules.

mod action;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use tsfw_datapath::chain;
use tsfw_datapath::key::{self, Key};
use tsfw_datapath::step::{self, Mask, Step, Within};
use tsfw_datapath::table::Link;
use tsfw_datapath::verdict::Verdict;
use tsfw_datapath::wire::Span;

use super::condition::as_ranges;
use super::segment::append;
use super::set::{self, Entries};
use super::tables::Tables;
use crate::diagnostic::{Diagnostic, Origin, Result};
use crate::model::{Action, Element, Field, Lookup, Masked, Match, Range, Ranges, SetRef};

/// The steps of one chain, and all that they refer to.
#[derive(Default)]
pub struct Steps<'a> {
    pub list: Vec<Step>,
    pub data: Vec<u8>,
    pub entries: Entries,
    pub tables: Tables,
    /// The facts that any step reads.
    pub all_facts: u16,
    /// The slot of each named set.
    set_slots: &'a [u32],
    /// What is in `data` already.
    spans: FxHashMap<Vec<u8>, Span>,
    /// The anonymous sets that are in `tables` already.
    roots: FxHashMap<(Field, Ranges), Link>,
    /// The current rule's first step, its facts, and where it was written.
    first: usize,
    facts: u16,
    origin: Origin,
    /// Tests from this index on can change places, and so be merged.
    movable: usize,
    /// How many limits there are so far.
    buckets: u32,
}

impl<'a> Steps<'a> {
    pub fn new(set_slots: &'a [u32]) -> Self {
        Self { set_slots, ..Self::default() }
    }

    /// Starts on the rule at `origin`.
    pub fn begin(&mut self, origin: &Origin) {
        (self.first, self.movable, self.facts) = (self.list.len(), self.list.len(), 0);
        self.origin.clone_from(origin);
    }

    /// How many steps the current rule has so far.
    pub fn count(&self) -> Result<u8> {
        u8::try_from(self.list.len() - self.first)
            .map_err(|_| self.refuse("the rule has over 255 conditions and actions"))
    }

    /// Finishes the current rule. Its steps are so many `tests` and `actions`, then its guard.
    pub fn end(&mut self, tests: u8, actions: u8, verdict: Verdict) -> Result<chain::Rule> {
        self.all_facts |= self.facts;
        // A payload is searched only if every other test has passed.
        self.list[self.first..][..tests.into()].sort_by_key(|step| matches!(step, Step::Text(_)));
        let (first_step, guard) = (self.first as u32, self.count()? - tests - actions);
        Ok(chain::Rule { first_step, tests, actions, guard, facts: self.facts, verdict })
    }

    /// Keeps the tests that follow from being merged with those so far.
    pub fn fence(&mut self) {
        self.movable = self.list.len();
    }

    /// Tests that the packet has `field`.
    pub fn presence(&mut self, field: Field) {
        if let Some((lane, mask, value)) = field.layout().presence {
            self.read(field);
            self.mask(Mask {
                negated: false,
                word: lane.word,
                mask: lane.place(mask),
                value: lane.place(value),
            });
        }
    }

    /// Tests `condition` on a packet that has its fields.
    pub fn test(&mut self, condition: &Match) -> Result<()> {
        if let Some((field, values)) = as_ranges(condition) {
            return self.ranges(field, &values);
        }
        match condition {
            Match::In(field, values) => self.ranges(*field, values),
            Match::Bits { field, mask, negated } => {
                let fits = self.bits(*field, **mask, *negated);
                fits.then_some(()).ok_or_else(|| self.refuse("a negated match under a mask with gaps is not supported on so wide a field"))
            }
            Match::Member { lookup, negated } => {
                let lookup = self.lookup(lookup)?;
                self.list.push(Step::Member(step::Lookup { negated: *negated, ..lookup }));
                Ok(())
            }
            Match::Text { text, negated } => {
                self.text(text, *negated).map(|step| self.list.push(step))
            }
        }
    }

    /// Tests that `field` has one of `values`, in the cheapest way that can.
    pub fn ranges(&mut self, field: Field, values: &Ranges) -> Result<()> {
        self.read(field);
        let lanes = field.layout().lanes;
        let single = match values[..] {
            [range] => Some((range, false)),
            _ => match values.complement(field.domain())[..] {
                [range] => Some((range, true)),
                _ => None,
            },
        };
        if let Some((range @ Range { low, high }, negated)) = single {
            let mask = Masked { mask: field.domain().high ^ (high - low), value: low };
            if range.is_prefix() && self.bits(field, mask, negated) {
                return Ok(());
            }
            if let [lane] = *lanes {
                self.list.push(Step::Within(Within {
                    negated,
                    lane,
                    low: low as u32,
                    high: high as u32,
                }));
                return Ok(());
            }
        }
        let known = (field, values.clone());
        if !self.roots.contains_key(&known) {
            let element = |&range| Element { key: [range].into(), ..Element::default() };
            let root = self.anonymous(&[field], &values.iter().map(element).collect::<Vec<_>>())?;
            self.roots.insert(known.clone(), root);
        }
        let lookup = step::Lookup {
            negated: false,
            lanes: self.lanes(&[field]),
            slot: 0,
            root: self.roots[&known],
        };
        self.list.push(Step::Member(lookup));
        Ok(())
    }

    /// Adds `action` to the current rule.
    pub fn action(&mut self, action: &Action) -> Result<()> {
        self.fence();
        let step = match action {
            Action::Test(condition) => {
                condition.fields().iter().for_each(|&field| self.presence(field));
                return self.test(condition);
            }
            Action::Dispatch(lookup) => {
                lookup.fields.iter().for_each(|&field| self.presence(field));
                Step::Dispatch(self.lookup(lookup)?)
            }
            Action::Limit(limit) => self.limit(limit)?,
            Action::Recent(recent) => self.recent(recent)?,
            Action::Log(log) => self.log(log)?,
            Action::Notrack => Step::Notrack(()),
        };
        self.list.push(step);
        Ok(())
    }

    /// Tests bits of `field`. "Not all of them" cannot span words; returns whether it fitted.
    fn bits(&mut self, field: Field, bits: Masked, negated: bool) -> bool {
        self.read(field);
        let [Key(masks), Key(values)] = [bits.mask, bits.value].map(|bits| {
            let mut key = Key::default();
            key.set_wide(field.layout().lanes, bits);
            key
        });
        let words = (0..key::WORDS).filter(|&word| masks[word] | values[word] != 0);
        let tests: SmallVec<[Mask; 4]> = words
            .map(|word| Mask { negated, word: word as u8, mask: masks[word], value: values[word] })
            .collect();
        let fits = !negated || tests.len() == 1;
        if fits {
            tests.into_iter().for_each(|test| self.mask(test));
        }
        fits
    }

    /// Adds `test`, or folds it into an earlier one on the same word.
    fn mask(&mut self, test: Mask) {
        for step in &mut self.list[self.movable..] {
            if let Step::Mask(known) = step
                && known.word == test.word
                && !(known.negated || test.negated)
                && (known.mask | known.value) & (test.mask | test.value) == 0
            {
                known.mask |= test.mask;
                known.value |= test.value;
                return;
            }
        }
        self.list.push(Step::Mask(test));
    }

    fn lookup(&mut self, lookup: &Lookup) -> Result<step::Lookup> {
        let (slot, root) = match &lookup.set {
            SetRef::Named(set) => (self.set_slots[*set as usize], Link::EMPTY),
            SetRef::Anonymous(elements) => (0, self.anonymous(&lookup.fields, elements)?),
        };
        Ok(step::Lookup { negated: false, lanes: self.lanes(&lookup.fields), slot, root })
    }

    fn anonymous(&mut self, key: &[Field], elements: &[Element]) -> Result<Link> {
        set::anonymous(key, elements, &self.origin, &mut self.tables, &mut self.entries)
    }

    /// Stores the lanes of `fields`, which the current rule then reads.
    fn lanes(&mut self, fields: &[Field]) -> Span {
        fields.iter().for_each(|&field| self.read(field));
        let mut bytes = Vec::new();
        append(&mut bytes, fields.iter().flat_map(|field| field.layout().lanes).copied());
        self.store(bytes)
    }

    /// Puts `bytes` in the chain's data, once.
    fn store(&mut self, bytes: Vec<u8>) -> Span {
        *self
            .spans
            .entry(bytes)
            .or_insert_with_key(|bytes| append(&mut self.data, bytes.iter().copied()))
    }

    fn read(&mut self, field: Field) {
        self.facts |= field.layout().fact.map_or(0, |fact| fact.bit());
    }

    fn refuse(&self, message: &str) -> Diagnostic {
        Diagnostic::new(message).at(&self.origin)
    }
}
