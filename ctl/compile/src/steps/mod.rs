//! Writes the steps of a chain's rules.

mod action;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use tsfw_classify::tables::append;
use tsfw_classify::tables::Tables;
use tsfw_common::diagnostic::{Diagnostic, Origin, Result};
use tsfw_datapath::chain::Chain;
use tsfw_datapath::key::{self, Fact, Key};
use tsfw_datapath::step::{self, Mask, Step, Within, MAX_STEPS};
use tsfw_datapath::table::Link;
use tsfw_datapath::wire::Span;
use tsfw_model::condition::as_ranges;
use tsfw_model::{Action, Element, Field, Lookup, Masked, Match, Range, Ranges, SetRef};

use super::set::{self, Entries};

/// The facts that take a route lookup, and so wait until a rule's earlier conditions hold.
pub const COSTLY: u16 = Fact::SaddrType.bit()
    | Fact::DaddrType.bit()
    | Fact::SaddrMainType.bit()
    | Fact::DaddrMainType.bit();

/// The steps of one chain, and all that they refer to.
#[derive(Default)]
pub struct Steps<'a> {
    pub list: Vec<Step>,
    pub data: Vec<u8>,
    pub entries: Entries,
    pub tables: Tables,
    /// The facts that the chain reads.
    pub facts: u16,
    /// The slot of each named set.
    set_slots: &'a [u32],
    /// What is in `data` already.
    spans: FxHashMap<Vec<u8>, Span>,
    /// The anonymous sets that are in `tables` already.
    roots: FxHashMap<(Field, Ranges), Link>,
    /// Where the current rule was written.
    origin: Origin,
    /// Tests from this index on can change places, and so be merged.
    movable: usize,
    /// How many limits there are so far.
    buckets: u32,
}

impl<'a> Steps<'a> {
    pub fn new(set_slots: &'a [u32]) -> Self {
        Self { set_slots, tables: Tables::after(Chain::FRONT), ..Self::default() }
    }

    /// Starts on the rule at `origin`.
    pub fn begin(&mut self, origin: &Origin) {
        self.origin.clone_from(origin);
    }

    /// Refuses the current rule, whose steps begin at `first`, if it has too many.
    pub fn check_count(&self, first: usize) -> Result<()> {
        if self.list.len() - first > MAX_STEPS {
            let message = format!("the rule has over {MAX_STEPS} conditions and actions");
            return Err(self.refuse(&message));
        }
        Ok(())
    }

    /// Takes back the widest test of bits from step `first` on, for a candidate to make.
    pub fn take_mask(&mut self, first: usize) -> Option<Mask> {
        let steps = self.list.iter().enumerate().skip(first);
        let steps = steps.take_while(|(_, step)| !matches!(step, Step::Fetch(_)));
        let masks = steps.filter_map(|(index, step)| match *step {
            Step::Mask(test) if !test.negated => Some((index, test)),
            _ => None,
        });
        let (index, test) = masks.max_by_key(|(_, test)| test.mask.count_ones())?;
        self.list.remove(index);
        Some(test)
    }

    /// Takes back `test`, if it is among the steps from `first` on, since a candidate makes it.
    pub fn forget(&mut self, first: usize, test: Mask) {
        if let Some(index) = self.list[first..].iter().position(|&step| step == Step::Mask(test)) {
            self.list.remove(first + index);
        }
    }

    /// The tests from step `first` on, of which those that search the payload now come last.
    pub fn order_tests(&mut self, first: usize) -> std::ops::Range<usize> {
        self.list[first..].sort_by_key(|step| matches!(step, Step::Text(_)));
        first..self.list.len()
    }

    /// Keeps the tests that follow from being merged with those so far. Returns the first's index.
    pub fn fence(&mut self) -> usize {
        self.movable = self.list.len();
        self.movable
    }

    /// Has `field` in the key before the chain's tables are searched, unless that is too costly.
    pub fn index(&mut self, field: Field) -> bool {
        let fact = field.layout().fact.map_or(0, Fact::bit);
        self.facts |= fact;
        fact & COSTLY == 0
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
        let lookup = step::Lookup { root: self.roots[&known], ..self.key(&[field]) };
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
        Ok(step::Lookup { slot, root, ..self.key(&lookup.fields) })
    }

    fn anonymous(&mut self, key: &[Field], elements: &[Element]) -> Result<Link> {
        set::anonymous(key, elements, &self.origin, &mut self.tables, &mut self.entries)
    }

    /// A lookup, in no set yet, of `fields`. The current rule then reads those.
    fn key(&mut self, fields: &[Field]) -> step::Lookup {
        fields.iter().for_each(|&field| self.read(field));
        let mut lanes = fields.iter().flat_map(|field| field.layout().lanes).copied();
        let mut bytes = Vec::new();
        append(&mut bytes, lanes.clone());
        let first = lanes.next().unwrap_or_default();
        step::Lookup { lanes: self.store(bytes), first, ..Default::default() }
    }

    /// Puts `bytes` in the chain's data, once.
    fn store(&mut self, bytes: Vec<u8>) -> Span {
        *self
            .spans
            .entry(bytes)
            .or_insert_with_key(|bytes| append(&mut self.data, bytes.iter().copied()))
    }

    /// Has `field` in the key for the next step.
    fn read(&mut self, field: Field) {
        let fetch = Step::Fetch(field.layout().fact.map_or(0, Fact::bit));
        if !self.index(field) && self.list[self.movable..].last() != Some(&fetch) {
            self.fence();
            self.list.push(fetch);
        }
    }

    fn refuse(&self, message: &str) -> Diagnostic {
        Diagnostic::new(message).at(&self.origin)
    }
}
