//! Diagonal-based tuple space search (Lee and Shieh, 2006).
//!
//! Filters with the same prefix lengths, a *tuple*, are found by one hash probe.
//! With one field, a binary search over the lengths finds the longest match, if
//! each filter leaves a *marker* wherever the search must turn towards it. With
//! two, a hit says nothing of the tuples that are longer in one field and shorter
//! in the other.
//!
//! The tuples (d, d) are in one order, though, so a binary search finds the
//! longest that hits. Every match then has a prefix of at most d bits. Those
//! with two are *pre-computed* in the entry. One with a longer destination lies
//! in the column (d, y), or else overlaps the entry and has left a *resolver* in
//! that column. The row is alike, and two more binary searches end the lookup:
//!
//! ```text
//! rules      A = (10*, 100111*)   B = (101*, 10000*)
//! markers    (10*, 10*) for A, (101*, 100*) for B, on the diagonal
//! resolver   (101*, 100111*), for A overlaps B's marker
//! key        (101000, 100111) hits in (3, 3), then in (3, 6), whose answer is A
//! ```
//!
//! A lookup takes at most 3 (log2 w + 1) probes. A rule leaves O(log w) markers,
//! and a resolver for each diagonal entry that it conflicts with, so n rules can
//! take O(n²) entries. The paper also resolves rules against each other, which
//! is needless once both the column and the row are searched.

use std::collections::BTreeSet;

use tsfw_datapath::paper::hash::{Lengths, Role};
use tsfw_datapath::paper::tree::Branch;
use tsfw_datapath::paper::{diagonal, Kind};

use super::entries::{Entries, Precomputed, Prober, Scheme};
use super::filter::Filter;
use super::sets::{Change, Pairs};
use super::writer::{HeaderRule, Search, Writer};

/// The shape of a search tree: which of so many lengths, ascending, is its root.
pub type Shape = fn(usize) -> usize;

pub const BALANCED: Shape = |count| count / 2;

/// The lengths in one search tree.
#[derive(Clone, Default)]
struct Line(BTreeSet<u8>);

impl Line {
    /// The lengths at which a search that ends at `len` must hit.
    fn path(&self, len: u8, shape: Shape) -> Vec<u8> {
        let lengths: Vec<u8> = self.0.iter().copied().collect();
        let (mut rest, mut path) = (&lengths[..], Vec::new());
        while !rest.is_empty() {
            let (shorter, longer) = rest.split_at(shape(rest.len()));
            rest = shorter;
            if longer[0] <= len {
                path.push(longer[0]);
                rest = &longer[1..];
            }
        }
        path
    }
}

/// Adds a tree of `leaves`, which ascend, and returns its root.
fn add_tree(branches: &mut Vec<Branch>, leaves: &[Branch], shape: Shape) -> u32 {
    if leaves.is_empty() {
        return Branch::NONE;
    }
    let root = shape(leaves.len());
    let [shorter, longer] =
        [&leaves[..root], &leaves[root + 1..]].map(|side| add_tree(branches, side, shape));
    branches.push(Branch { shorter, longer, ..leaves[root] });
    branches.len() as u32 - 1
}

/// The tuple that has `len` bits in `field`, in the row or column of the diagonal tuple `corner`.
fn tuple(corner: u8, field: usize, len: u8) -> Lengths {
    let mut lengths = Lengths::pair(corner, corner);
    lengths.0[field] = len;
    lengths
}

/// The reverse of [`tuple()`]: the corner, the field and the length at which `filter` lies.
fn place(filter: &Filter<2>) -> (u8, usize, u8) {
    let field = usize::from(filter[1].len > filter[0].len);
    (filter[1 - field].len, field, filter[field].len)
}

pub struct Diagonal {
    pub entries: Entries<2>,
    /// The filters that leave markers on the diagonal: the rules, and in the mirror search
    /// the resolving rules too.
    originals: Pairs,
    /// The entries on the diagonal. Each is the corner of a row and a column.
    corners: Pairs,
    /// The role of the resolver of an original and a corner: a resolver or a mirror rule.
    role: Role,
    shape: Shape,
    diagonal: Line,
    /// For each diagonal length, the row and the column.
    lines: Vec<[Line; 2]>,
    branches: Vec<Branch>,
}

impl Diagonal {
    fn new(entries: Entries<2>, role: Role, shape: Shape, diagonal: Line) -> Self {
        let lines = vec![Default::default(); diagonal.0.last().map_or(0, |&d| usize::from(d) + 1)];
        let (originals, corners, branches) = Default::default();
        Self { entries, originals, corners, role, shape, diagonal, lines, branches }
    }

    /// An empty space whose trees have every tuple, so that no change alters them.
    pub fn full(entries: Entries<2>, role: Role, shape: Shape, widths: [u8; 2]) -> Self {
        let diagonal = Line((0..=widths[0].min(widths[1])).collect());
        let mut space = Self::new(entries, role, shape, diagonal);
        for (corner, lines) in (0..).zip(&mut space.lines) {
            *lines = widths.map(|width| Line((corner + 1..=width).collect()));
        }
        space.build_trees();
        space
    }

    /// The space of `originals`, with trees of its non-empty tuples alone.
    pub fn build(entries: Entries<2>, role: Role, originals: &[(Filter<2>, Role)]) -> Option<Self> {
        let diagonal = Line(originals.iter().map(|(filter, _)| place(filter).0).collect());
        let mut space = Self::new(entries, role, BALANCED, diagonal);
        // The trees of the rows and columns stay empty until the resolvers' lengths are known.
        for &(filter, role) in originals {
            space.original(filter, role, Change::Add);
            space.entries.affordable()?;
        }
        let mut filters: Vec<Filter<2>> = space.entries.references.keys().copied().collect();
        filters.retain(|filter| filter[0].len != filter[1].len);
        for (corner, field, len) in filters.iter().map(place) {
            space.lines[usize::from(corner)][field].0.insert(len);
        }
        filters.iter().for_each(|filter| space.mark(filter, Change::Add));
        space.build_trees();
        space.entries.affordable().map(|()| space)
    }

    fn build_trees(&mut self) {
        let mut corners = Vec::new();
        for &corner in &self.diagonal.0 {
            let [row, column] = [0, 1].map(|field| {
                let lengths = self.lines[usize::from(corner)][field].0.iter();
                let leaves: Vec<_> =
                    lengths.map(|&len| Branch::leaf(tuple(corner, field, len))).collect();
                add_tree(&mut self.branches, &leaves, self.shape)
            });
            corners.push(Branch { row, column, ..Branch::leaf(Lengths::pair(corner, corner)) });
        }
        add_tree(&mut self.branches, &corners, self.shape);
    }

    /// Counts a filter that the search must find from the top of the diagonal.
    pub fn original(&mut self, filter: Filter<2>, role: Role, change: Change) {
        if !self.count_in_line(filter, role, change) || !self.originals.change(filter, change) {
            return;
        }
        let mut resolvers = self.corners.resolvers(filter);
        for len in self.diagonal.path(place(&filter).0, self.shape) {
            let corner = filter.cut(Lengths::pair(len, len));
            if corner != filter {
                self.entries.change(corner, Role::Marker, change);
            }
            if self.corners.change(corner, change) {
                resolvers.extend(self.originals.resolvers(corner));
            }
        }
        for resolver in resolvers {
            self.count_in_line(resolver, self.role, change);
        }
    }

    /// Counts a filter that the search of its row or column must find.
    fn count_in_line(&mut self, filter: Filter<2>, role: Role, change: Change) -> bool {
        let flipped = self.entries.change(filter, role, change);
        if flipped {
            self.mark(&filter, change);
        }
        flipped
    }

    /// Counts the markers that lead the search of a row or column to `filter`.
    fn mark(&mut self, filter: &Filter<2>, change: Change) {
        let (corner, field, own) = place(filter);
        let path = self.lines[usize::from(corner)][field].path(own, self.shape);
        for len in path.into_iter().filter(|&len| len != own) {
            self.entries.change(filter.cut(tuple(corner, field, len)), Role::Marker, change);
        }
    }

    /// The trees as `key` sees them, and their root.
    pub fn prober<'a>(
        &'a self,
        key: Filter<2>,
        entries: &'a Precomputed<2>,
    ) -> (Prober<'a, 2>, u32) {
        (Prober { key, entries, branches: &self.branches }, self.branches.len() as u32 - 1)
    }

    pub fn write(&self, kind: Kind, rules: &[HeaderRule<2>], writer: &mut Writer<'_>) -> Search {
        writer.trees(kind, &self.entries, &self.branches, rules)
    }
}

impl Scheme<2> for Diagonal {
    fn change(&mut self, rule: Filter<2>, change: Change) {
        self.original(rule, Role::Rule, change);
    }

    fn entries(&mut self) -> &mut Entries<2> {
        &mut self.entries
    }

    fn search(&self, key: Filter<2>, entries: &Precomputed<2>) -> Option<u32> {
        let (mut tuples, root) = self.prober(key, entries);
        diagonal::search(&mut tuples, root).into_iter().flatten().flatten().min()
    }
}

/// Writes one partition, unless it is over `budget`.
pub fn index(rules: &[HeaderRule<2>], budget: usize, writer: &mut Writer<'_>) -> Option<Search> {
    let originals: Vec<_> = rules.iter().map(|rule| (rule.filter, Role::Rule)).collect();
    let space = Diagonal::build(Entries::within(budget), Role::Resolver, &originals)?;
    Some(space.write(Kind::Diagonal, rules, writer))
}
