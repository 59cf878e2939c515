// SPDX-License-Identifier: MIT OR GPL-2.0

//! The searches of the five papers.
//!
//! All of them probe one keyed [hash] table, and differ in which tuples they
//! probe. What they find is a pre-computed *answer*: the link to the candidates
//! of one header rule, or a [`Kind::Links`] node with a link for each header rule
//! that covers the entry. Candidates are thus stored once, however many markers
//! and resolvers stand for them, and every match can be found, not just the first.
//!
//! No search calls another, so a node's height is always 0.

pub mod diagonal;
pub mod hash;
pub mod mirror;
pub mod pruning;
pub mod splay;
pub mod tree;
pub(super) mod verify;

use self::hash::{Entry, Lengths, Table};
use self::tree::{Branch, Tuples};
use super::candidate::Hit;
use super::chain::{Chain, Partition};
use super::host::{Event, Host};
use super::segment::Segments;
use super::table::{Link, Node};
use super::walk::Walk;
use super::wire::{record, Array, Record};

/// What a node tagged [`Link::PAPER`] holds after its [`Head`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A [`Partition`] for each of some header rules, sorted by `first`.
    Links,
    /// A [`Table`], then the [`Branch`]es of the [diagonal] search.
    Diagonal,
    /// The same, for the [mirror] search.
    Mirror,
    /// The same, for a Kd-tree, which is [descended](tree::descend) once.
    KdTree,
    /// A [`Table`], then the links to the two [pruning] tables.
    Pruning,
    /// A [`Table`], then a [`splay::Plan`].
    Splay,
}

impl Kind {
    const ALL: [Self; 6] =
        [Self::Links, Self::Diagonal, Self::Mirror, Self::KdTree, Self::Pruning, Self::Splay];
}

record! {
    /// The start of a node tagged [`Link::PAPER`].
    pub struct Head {
        /// The tag, and a height of 0.
        pub node: Node,
        /// A [`Kind`].
        pub kind: u8,
        /// In a leaf of a [pruning] table, the length of its prefix.
        pub len: u8,
        /// How many bytes follow.
        pub size: u32,
    }
}

/// A node tagged [`Link::PAPER`].
#[derive(Clone, Copy)]
pub struct Paper<'a> {
    /// What it holds.
    pub kind: Kind,
    /// See [`Head::len`].
    pub len: u8,
    /// What follows its head.
    pub body: &'a [u8],
}

impl<'a> Paper<'a> {
    /// The node at offset `at`.
    #[inline(always)]
    pub fn new(nodes: &'a [u8], at: usize) -> Option<Self> {
        let mut rest = nodes.get(at..)?;
        let Head { kind, len, size, .. } = Head::take(&mut rest)?;
        let kind = *Kind::ALL.get(usize::from(kind))?;
        Some(Self { kind, len, body: rest.get(..size as usize)? })
    }
}

/// A node's table and trees, as one walk sees them.
struct Prober<'p, 'w, S: ?Sized, H> {
    walk: &'p mut Walk<'w, S, H>,
    table: Table<'p>,
    branches: Array<'p, Branch>,
}

impl<S: Segments + ?Sized, H: Host> Tuples for Prober<'_, '_, S, H> {
    type Answer = u32;

    #[inline(always)]
    fn branch(&self, index: u32) -> Option<Branch> {
        self.branches.get(index)
    }

    #[inline(always)]
    fn probe(&mut self, lengths: Lengths) -> Option<Entry<u32>> {
        self.walk.probe(&self.table, lengths)
    }
}

impl<S: Segments + ?Sized, H: Host> Walk<'_, S, H> {
    /// Like [`scan`](Self::scan), for the search at offset `at` among the nodes.
    #[inline(never)]
    pub(super) fn paper(
        &mut self,
        chain: Chain<'_>,
        at: usize,
        from: Hit,
        best: Hit,
    ) -> Option<Hit> {
        let paper = Paper::new(chain.nodes(), at)?;
        let (table, plan) = Table::new(paper.body)?;
        let branches = Array::new(plan);
        let root = branches.size().wrapping_sub(1);
        let mut tuples = Prober { walk: self, table, branches };
        let answers = match paper.kind {
            Kind::Diagonal => diagonal::search(&mut tuples, root),
            Kind::Mirror => [mirror::search(&mut tuples, root), None],
            Kind::KdTree => [tree::descend(&mut tuples, root).map(|(_, entry)| entry.answer), None],
            Kind::Pruning => return self.pruning(chain, &table, plan, from, best),
            Kind::Splay => return self.splay(chain, &table, plan, from, best),
            Kind::Links => return None,
        };
        self.spend(tree::MAX_DEPTH)?;
        let mut answers = answers.into_iter().flatten();
        answers.try_fold(best, |best, bits| self.answer(chain, Link { bits }, from, best))
    }

    /// Looks for the key in one tuple.
    #[inline]
    fn probe(&mut self, table: &Table<'_>, lengths: Lengths) -> Option<Entry<u32>> {
        let entry = table.probe(self.key, lengths);
        self.host.event(Event::Probe(lengths, entry.map(|entry| entry.role)));
        entry
    }

    /// Like [`scan`](Self::scan), for an entry's answer.
    #[inline]
    fn answer(&mut self, chain: Chain<'_>, link: Link, from: Hit, mut best: Hit) -> Option<Hit> {
        if link.tag() != Link::PAPER {
            return self.scan(chain, link, from, best);
        }
        for header in Array::<Partition>::new(Paper::new(chain.nodes(), link.offset())?.body) {
            if header.first >= best {
                break;
            }
            self.spend(1)?;
            best = self.scan(chain, header.root, from, best)?;
        }
        Some(best)
    }
}
