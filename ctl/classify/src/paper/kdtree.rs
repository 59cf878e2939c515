//! Kd-tree based tuple space search (Shieh, Lee and Lin, 2004).
//!
//! The tuples of d fields are points, and a Kd-tree orders them. At each level a
//! *discriminator* says which field leads a tuple's *super key*, and the middle
//! tuple becomes the node. A lookup probes the node's tuple, and goes right after
//! a hit and left after a miss. Filters on the right leave markers in the node.
//! A filter on the left that conflicts with a marker would be passed over, so
//! their resolver goes to the right in its stead.
//!
//! ```text
//! rules      A = (01*, 1*)   B = (0*, 101)   C = (010, 111)
//! tree       (2, 1), with (1, 3) on the left and (3, 3) on the right
//! resolver   (01*, 101), for B conflicts with A; its tuple (2, 3) joins the right
//! key        (010, 101) hits in (2, 1), then in (2, 3), whose answer has A and B
//! ```
//!
//! The paper also puts incomparable tuples on the right, though their filters are
//! too short to leave a marker. Here they go left. Where that would tilt the tree,
//! or let resolvers stray across it, the node
//! is the field-wise minimum of the longer half instead of the median.
//!
//! A lookup takes at most 2 + Σ ⌈log2 (w + 1)⌉ probes. Markers take O(n d log w)
//! entries, but resolvers, which the paper's bound leaves out, up to O(n^d).

use rustc_hash::{FxHashMap, FxHashSet};
use tsfw_datapath::paper::hash::{Lengths, Role, FIELDS};
use tsfw_datapath::paper::tree::{self, Branch};
use tsfw_datapath::paper::Kind;

use super::entries::{Entries, Precomputed, Prober, Scheme, ENTRY_WORK};
use super::filter::{prefixes, reaches, values, Filter};
use super::sets::Change;
use super::writer::{HeaderRule, Search, Writer};
use crate::space::{CellId, Space};

/// The most filters that one cell's ranges are split into.
const MAX_PIECES: usize = 64;

/// Up to this many filters are compared with every marker, rather than sorting the markers.
const FEW: usize = 16;

/// Which tuples a subtree has.
#[derive(Clone, Copy)]
enum Growth {
    /// It has all from the first to the second, so no change alters it.
    Full(Lengths, Lengths),
    /// It has those of the filters that it is built for, in at most so many levels.
    NonEmpty(u32),
}

impl Growth {
    /// The tuple of a new node. `fields` starts with its discriminator.
    fn tuple<const D: usize>(self, filters: &[Filter<D>], fields: [usize; D]) -> Lengths {
        match self {
            Self::Full(mut low, high) => {
                if let Some(field) = fields.into_iter().find(|&f| low.0[f] < high.0[f]) {
                    low.0[field] += (high.0[field] - low.0[field]).div_ceil(2);
                }
                low
            }
            Self::NonEmpty(room) => {
                let mut tuples = tuples(filters);
                tuples.sort_by_key(|tuple| fields.map(|field| tuple.0[field]));
                median(&tuples, room).unwrap_or_else(|| minimum(&tuples, &fields))
            }
        }
    }

    /// The same for the left and the right of a node with `tuple`.
    fn sides(self, tuple: Lengths) -> [Self; 2] {
        match self {
            Self::Full(low, high) => {
                let below =
                    |f: usize| if tuple.0[f] > low.0[f] { tuple.0[f] - 1 } else { high.0[f] };
                [Self::Full(low, Lengths(std::array::from_fn(below))), Self::Full(tuple, high)]
            }
            Self::NonEmpty(room) => [Self::NonEmpty(room - 1); 2],
        }
    }
}

fn tuples<const D: usize>(filters: &[Filter<D>]) -> Vec<Lengths> {
    filters.iter().map(Filter::lengths).collect::<FxHashSet<_>>().into_iter().collect()
}

/// The lengths that `tuples` have in one field, ascending.
fn lengths(tuples: &[Lengths], field: usize) -> Vec<u8> {
    let mut lengths: Vec<u8> = tuples.iter().map(|tuple| tuple.0[field]).collect();
    lengths.sort_unstable();
    lengths.dedup();
    lengths
}

/// The levels that suffice for `tuples` if each halves one field's lengths.
/// Resolvers bring no new lengths.
fn levels(tuples: &[Lengths]) -> u32 {
    let halvings = |field| lengths(tuples, field).len().next_power_of_two().ilog2();
    1 + (0..FIELDS.len()).map(halvings).sum::<u32>()
}

/// The middle of the `sorted` tuples, if it splits them evenly and the tree would still fit
/// in `room` levels.
///
/// All on its left must be shorter in one and the same field. Otherwise their
/// resolvers could fall in its tuple, and be taken for its markers.
fn median(sorted: &[Lengths], room: u32) -> Option<Lengths> {
    let middle = (sorted.len() - 1) / 2;
    let median = sorted[middle];
    let left: Vec<_> = sorted.iter().filter(|&&tuple| !reaches(tuple, median)).collect();
    let parts = |field: usize| left.iter().all(|tuple| tuple.0[field] < median.0[field]);
    (left.len() <= middle + 1 && (0..FIELDS.len()).any(parts) && levels(sorted) < room)
        .then_some(median)
}

/// The field-wise minimum of the longer half, by the first of `fields` that varies.
fn minimum(tuples: &[Lengths], fields: &[usize]) -> Lengths {
    let halves = fields.iter().map(|&field| (field, lengths(tuples, field)));
    let Some((field, lengths)) = { halves }.find(|(_, lengths)| lengths.len() > 1) else {
        return tuples[0];
    };
    let longer = tuples.iter().filter(|tuple| tuple.0[field] >= lengths[lengths.len() / 2]);
    longer.fold(Lengths([u8::MAX; 5]), |least, tuple| {
        Lengths(std::array::from_fn(|field| least.0[field].min(tuple.0[field])))
    })
}

/// What a node must remember to take changes.
#[derive(Default)]
struct Node<const D: usize> {
    /// The filters in its subtree.
    filters: FxHashMap<Filter<D>, u32>,
    /// The entries in its tuple.
    markers: FxHashMap<Filter<D>, u32>,
    /// The filters on its left that are longer than it in some field.
    incomparable: FxHashMap<Filter<D>, u32>,
}

pub struct KdTree<const D: usize> {
    entries: Entries<D>,
    growth: Growth,
    /// Parents first.
    branches: Vec<Branch>,
    nodes: Vec<Node<D>>,
}

impl<const D: usize> KdTree<D> {
    /// The tree of every tuple. A node takes no memory until a filter reaches it.
    pub fn full(entries: Entries<D>, widths: [u8; D]) -> Self {
        let high = Lengths(std::array::from_fn(|field| widths.get(field).copied().unwrap_or(0)));
        let growth = Growth::Full(Lengths::default(), high);
        Self { entries, growth, branches: Vec::new(), nodes: Vec::new() }
    }

    /// The tree of the non-empty tuples of `rules`.
    pub fn build(entries: Entries<D>, rules: Vec<Filter<D>>) -> Option<Self> {
        let growth = Growth::NonEmpty(levels(&tuples(&rules)) + 1);
        let mut tree = Self { entries, growth, branches: Vec::new(), nodes: Vec::new() };
        tree.rules(rules, Change::Add);
        tree.entries.affordable().map(|()| tree)
    }

    /// The branches as an image has them: children first.
    pub fn branches(&self) -> Vec<Branch> {
        let last = self.branches.len() as u32 - 1;
        let flip = |index: u32| last.checked_sub(index).unwrap_or(Branch::NONE);
        let flipped =
            |&b: &Branch| Branch { shorter: flip(b.shorter), longer: flip(b.longer), ..b };
        self.branches.iter().rev().map(flipped).collect()
    }

    fn rules(&mut self, rules: Vec<Filter<D>>, change: Change) {
        for &rule in &rules {
            self.entries.change(rule, Role::Rule, change);
        }
        let root = if self.branches.is_empty() { Branch::NONE } else { 0 };
        self.descend(root, 0, self.growth, rules, change);
    }

    /// Counts `filters` into or out of the subtree `at`, which is made if need be, and returns it.
    fn descend(
        &mut self,
        mut at: u32,
        level: usize,
        growth: Growth,
        filters: Vec<Filter<D>>,
        change: Change,
    ) -> u32 {
        if filters.is_empty() || self.entries.affordable().is_none() {
            return at;
        }
        if at == Branch::NONE {
            at = self.branches.len() as u32;
            let fields = std::array::from_fn(|field| (level + field) % D);
            self.branches.push(Branch::leaf(growth.tuple(&filters, fields)));
            self.nodes.push(Node::default());
        }
        let branch = self.branches[at as usize];
        let node = &mut self.nodes[at as usize];
        let [left, right] = node.pass(branch.lengths, filters, change, &mut self.entries);
        if let Growth::NonEmpty(_) = growth {
            *node = Node::default();
        }
        let sides = growth.sides(branch.lengths);
        let shorter = self.descend(branch.shorter, level + 1, sides[0], left, change);
        let longer = self.descend(branch.longer, level + 1, sides[1], right, change);
        self.branches[at as usize] = Branch { shorter, longer, ..branch };
        at
    }
}

impl<const D: usize> Node<D> {
    /// Counts `filters`, and returns what that changes on the left and on the right.
    fn pass(
        &mut self,
        tuple: Lengths,
        mut filters: Vec<Filter<D>>,
        change: Change,
        entries: &mut Entries<D>,
    ) -> [Vec<Filter<D>>; 2] {
        filters.retain(|&filter| change.tally(&mut self.filters, filter));
        let (mut right, left): (Vec<_>, Vec<_>) =
            filters.into_iter().partition(|filter| reaches(filter.lengths(), tuple));

        let mut markers = Vec::new();
        right.retain(|filter| {
            let marker = filter.cut(tuple);
            let role = if marker == *filter { Role::Resolver } else { Role::Marker };
            entries.change(marker, role, change);
            markers.extend(change.tally(&mut self.markers, marker).then_some(marker));
            role == Role::Marker
        });
        resolve(markers.iter(), self.incomparable.keys(), &mut right, entries);

        let incomparable: Vec<_> = left.iter().filter(|f| !reaches(tuple, f.lengths())).collect();
        for &&filter in &incomparable {
            change.tally(&mut self.incomparable, filter);
        }
        resolve(self.markers.keys(), incomparable.into_iter(), &mut right, entries);
        [left, right]
    }
}

/// Adds the resolver of each of `filters` with each of `markers`, all of one tuple, that it overlaps.
fn resolve<'a, const D: usize>(
    markers: impl ExactSizeIterator<Item = &'a Filter<D>>,
    filters: impl ExactSizeIterator<Item = &'a Filter<D>>,
    resolvers: &mut Vec<Filter<D>>,
    entries: &mut Entries<D>,
) {
    if markers.len() == 0 || filters.len() == 0 {
        return;
    }
    let markers: Vec<&Filter<D>> = markers.collect();
    let fields = if markers.len().min(filters.len()) > FEW { 0..D } else { 0..0 };
    let sorted = |field| {
        let mut sorted = markers.clone();
        sorted.sort_unstable_by_key(|marker| marker[field]);
        sorted
    };
    let by_field: Vec<_> = fields.map(sorted).collect();
    for filter in filters {
        // In each field the markers that it overlaps lie side by side. Try the fewest.
        let runs = by_field.iter().enumerate().map(|(field, sorted)| {
            let run = filter[field].cut(sorted[0][field].len).below();
            let rest = &sorted[sorted.partition_point(|marker| marker[field] < *run.start())..];
            &rest[..rest.partition_point(|marker| marker[field] <= *run.end())]
        });
        let (run, before) = (runs.min_by_key(|run| run.len()).unwrap_or(&markers), resolvers.len());
        resolvers.extend(run.iter().filter(|m| m.overlaps(filter)).map(|m| m.resolver(filter)));
        entries.spend(run.len() / 4 + (resolvers.len() - before) * ENTRY_WORK / 4);
        if entries.affordable().is_none() {
            return;
        }
    }
}

impl<const D: usize> Scheme<D> for KdTree<D> {
    fn change(&mut self, rule: Filter<D>, change: Change) {
        self.rules(vec![rule], change);
    }

    fn entries(&mut self) -> &mut Entries<D> {
        &mut self.entries
    }

    fn search(&self, key: Filter<D>, entries: &Precomputed<D>) -> Option<u32> {
        tree::descend(&mut Prober { key, entries, branches: &self.branches }, 0)?.1.answer
    }
}

/// The filters of `cell`, with its ranges as prefixes. A range that would make
/// too many is left for the candidate to test.
pub fn filters(space: &Space, cell: CellId) -> Vec<Filter<5>> {
    (0..FIELDS.len()).fold(vec![Filter::around(space, cell)], |filters, field| {
        let pieces = prefixes(values(space, cell, field), field);
        if filters.len() * pieces.len() > MAX_PIECES {
            return filters;
        }
        filters.iter().flat_map(|f| pieces.iter().map(|&piece| f.with(field, piece))).collect()
    })
}

/// Writes one partition, unless it is over `budget`.
pub fn index(rules: &[HeaderRule<5>], budget: usize, writer: &mut Writer<'_>) -> Option<Search> {
    let filters = rules.iter().map(|rule| rule.filter).collect();
    let tree = KdTree::build(Entries::within(budget), filters)?;
    Some(writer.trees(Kind::KdTree, &tree.entries, &tree.branches(), rules))
}
