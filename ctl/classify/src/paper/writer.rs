//! Pre-computation, and the writing of the papers' nodes.
//!
//! The papers search a few fields, and chains match many. As in section 4 of the
//! Kd-tree paper, the cells that agree in the searched fields make one *header
//! rule*, whose candidates are written once. An entry's answer links to each header
//! rule that covers it, up to the first that is sure to end the search.

use std::iter::Sum;
use std::ops::Add;

use rustc_hash::{FxHashMap, FxHashSet};
use tsfw_datapath::candidate::Hit;
use tsfw_datapath::chain::Partition;
use tsfw_datapath::paper::hash::Role;
use tsfw_datapath::paper::tree::Branch;
use tsfw_datapath::paper::{Head, Kind};
use tsfw_datapath::table::{Link, Node};
use tsfw_datapath::wire::Record;

use super::cuckoo::{self, Slots};
use super::entries::Entries;
use super::filter::Filter;
use super::sets::{Change, Covers};
use crate::auto;
use crate::space::{CellId, Space};
use crate::stats::Stats;
use crate::tables::append;
use crate::tables::Tables;

/// A header rule with more cells than this is split on other fields.
const LONGEST_LIST: usize = 16;

/// The cells, in order, that a search finds under one filter.
pub struct HeaderRule<const D: usize> {
    pub filter: Filter<D>,
    pub cells: Vec<CellId>,
}

/// The most that following a link can take.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub probes: u64,
    pub candidates: u64,
}

impl Cost {
    pub fn probes(probes: u64) -> Self {
        Self { probes, candidates: 0 }
    }

    fn combine(self, other: Self, how: fn(u64, u64) -> u64) -> Self {
        let candidates = how(self.candidates, other.candidates);
        Self { probes: how(self.probes, other.probes), candidates }
    }

    pub fn max(self, other: Self) -> Self {
        self.combine(other, u64::max)
    }

    pub fn min(self, other: Self) -> Self {
        self.combine(other, u64::min)
    }
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, u64::add)
    }
}

impl Sum for Cost {
    fn sum<I: Iterator<Item = Self>>(costs: I) -> Self {
        costs.fold(Self::default(), Self::add)
    }
}

/// A search that has been written: the link to it, and its worst case.
#[derive(Clone, Copy)]
pub struct Search {
    pub link: Link,
    pub cost: Cost,
}

/// A header rule that has been written.
#[derive(Clone, Copy)]
pub struct Header {
    pub first: Hit,
    link: Link,
    pub cost: Cost,
    /// The rule that ends the search for every key in the filter, if one does.
    closes: Hit,
}

impl From<&Header> for Partition {
    fn from(header: &Header) -> Self {
        Self { first: header.first, root: header.link }
    }
}

/// The header rules of a partition.
pub struct Answers<const D: usize> {
    headers: FxHashMap<Filter<D>, Header>,
    covers: Covers<D>,
}

type Covering<'a, const D: usize> = [(&'a Filter<D>, &'a Header)];

impl<const D: usize> Answers<D> {
    pub fn filters(&self) -> impl Iterator<Item = &Filter<D>> {
        self.headers.keys()
    }

    /// The header rules that cover `filter`, by their first rule.
    pub fn covering(&self, filter: &Filter<D>) -> Vec<(&Filter<D>, &Header)> {
        let mut covering = self.covers.of(filter, &self.headers);
        covering.sort_by_key(|(_, header)| header.first);
        covering
    }
}

/// Those of `covering` that can hold a first match.
fn reachable<'a, const D: usize>(covering: &Covering<'a, D>) -> Vec<&'a Header> {
    let end = covering.iter().map(|(_, header)| header.closes).min().unwrap_or(Hit::NONE);
    covering.iter().map(|&(_, header)| header).take_while(|header| header.first <= end).collect()
}

pub fn encode<T: Record>(records: impl IntoIterator<Item = T>) -> Vec<u8> {
    let mut bytes = Vec::new();
    append(&mut bytes, records);
    bytes
}

/// The most probes from `root` down, with those of a column and a row.
fn depth(branches: &[Branch], root: u32) -> u64 {
    fn height(branches: &[Branch], root: u32) -> u64 {
        let below =
            |branch: &Branch| height(branches, branch.shorter).max(height(branches, branch.longer));
        branches.get(root as usize).map_or(0, |branch| 1 + below(branch))
    }
    let lines = branches.iter().map(|b| height(branches, b.column) + height(branches, b.row));
    height(branches, root) + lines.max().unwrap_or(0)
}

pub struct Writer<'a> {
    pub space: &'a Space,
    pub tables: &'a mut Tables,
    pub stats: Stats,
    /// What is written already.
    lists: FxHashMap<Vec<CellId>, Search>,
    links: FxHashMap<(u8, Vec<Partition>), Link>,
}

impl<'a> Writer<'a> {
    pub fn new(space: &'a Space, tables: &'a mut Tables) -> Self {
        let (stats, lists, links) = Default::default();
        Self { space, tables, stats, lists, links }
    }

    /// Writes `cells`, which are in order, for the keys in `filter`.
    pub fn header<const D: usize>(&mut self, filter: &Filter<D>, mut cells: Vec<CellId>) -> Header {
        let (space, region) = (self.space, filter.region(self.space));
        space.prune(&mut cells, &region);
        let hit = |&cell: &CellId| space.candidate(cell).hit;
        let closes = cells.iter().find(|&&cell| {
            space.is_decisive(cell)
                && space.bounds(cell).iter().zip(&region).all(|(b, r)| b.covers(*r))
        });
        let closes = closes.map_or(Hit::NONE, hit);
        let first = cells.iter().map(hit).min().unwrap_or(Hit::NONE);
        let Search { link, cost } = *self.lists.entry(cells).or_insert_with_key(|cells| {
            let (link, longest) = if cells.len() > LONGEST_LIST {
                auto::refine(space, cells.clone(), self.tables)
            } else {
                (self.tables.list(cells.iter().map(|&cell| space.candidate(cell))), cells.len())
            };
            let probes = self.tables.height(link).into();
            Search { link, cost: Cost { probes, candidates: longest as u64 } }
        });
        Header { first, link, cost, closes }
    }

    pub fn answers<'r, const D: usize>(
        &mut self,
        rules: impl IntoIterator<Item = &'r HeaderRule<D>>,
    ) -> Answers<D> {
        let mut answers = Answers { headers: FxHashMap::default(), covers: Covers::default() };
        for HeaderRule { filter, cells } in rules {
            answers.headers.insert(*filter, self.header(filter, cells.clone()));
            answers.covers.change(*filter, Change::Add);
        }
        answers
    }

    /// Writes a [`Kind::Links`] node.
    pub fn links<const D: usize>(&mut self, len: u8, covering: &Covering<'_, D>) -> Search {
        let headers = reachable(covering);
        let key = (len, headers.iter().copied().map(Partition::from).collect());
        let link = *self.links.entry(key).or_insert_with_key(|(_, links)| {
            node(self.tables, Kind::Links, len, &[&encode(links.iter().copied())])
        });
        Search { link, cost: headers.iter().map(|header| header.cost).sum() }
    }

    /// Gives each of `entries` its answer among `rules`. Also returns the cost of the costliest.
    pub fn precompute<'r, const D: usize>(
        &mut self,
        entries: &Entries<D>,
        rules: impl IntoIterator<Item = &'r HeaderRule<D>>,
    ) -> (Slots<D>, Cost) {
        let (answers, mut worst) = (self.answers(rules), Cost::default());
        let slots = entries.references.iter().map(|(filter, references)| {
            let covering = answers.covering(filter);
            let Search { link, cost } = match reachable(&covering)[..] {
                [] => Search { link: Link::EMPTY, cost: Cost::default() },
                [&Header { link, cost, .. }] => Search { link, cost },
                _ => self.links(0, &covering),
            };
            worst = worst.max(cost);
            (*filter, references.entry(filter, covering.iter().map(|rule| rule.0), link.bits))
        });
        (slots.collect(), worst)
    }

    /// Writes a search of `kind`: its hash table, then `plan`.
    pub fn search<const D: usize>(&mut self, kind: Kind, slots: Slots<D>, plan: &[u8]) -> Link {
        let tuples: FxHashSet<_> = slots.iter().map(|(filter, _)| filter.lengths()).collect();
        self.stats.tuples += tuples.len() as u64;
        for (_, entry) in &slots {
            self.stats.markers += u64::from(entry.role == Role::Marker);
            self.stats.resolvers += u64::from(matches!(entry.role, Role::Resolver | Role::Mirror));
        }
        node(self.tables, kind, 0, &[&cuckoo::table(slots), plan])
    }

    /// Writes a search of `kind` that goes by `branches`, whose last is the root.
    pub fn trees<const D: usize>(
        &mut self,
        kind: Kind,
        entries: &Entries<D>,
        branches: &[Branch],
        rules: &[HeaderRule<D>],
    ) -> Search {
        let (slots, answer) = self.precompute(entries, rules);
        let link = self.search(kind, slots, &encode(branches.iter().copied()));
        let answers = if kind == Kind::Diagonal { answer + answer } else { answer };
        Search { link, cost: answers + Cost::probes(depth(branches, branches.len() as u32 - 1)) }
    }
}

fn node(tables: &mut Tables, kind: Kind, len: u8, body: &[&[u8]]) -> Link {
    let size = body.iter().map(|part| part.len() as u32).sum();
    let node = Node { tag: Link::PAPER, height: 0 };
    let at = tables.record(Head { node, kind: kind as u8, len, size });
    body.iter().for_each(|part| tables.nodes.extend_from_slice(part));
    Link::new(Link::PAPER, at)
}
