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
pub mod splay;
pub mod tree;

use super::table::Node;
use super::wire::{record, Record};

/// What a node tagged `Link::PAPER` holds after its [`Head`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A `Partition` for each of some header rules, sorted by `first`.
    Links,
    /// A `Table`, then the `Branch`es of the [diagonal] search.
    Diagonal,
    /// The same, for the [mirror] search.
    Mirror,
    /// The same, for a Kd-tree, which is [descended](tree::descend) once.
    KdTree,
    /// A `Table`, then the links to the two pruning tables.
    Pruning,
    /// A `Table`, then a [`splay::Plan`].
    Splay,
}

impl Kind {
    const ALL: [Self; 6] =
        [Self::Links, Self::Diagonal, Self::Mirror, Self::KdTree, Self::Pruning, Self::Splay];
}

record! {
    /// The start of a node tagged `Link::PAPER`.
    pub struct Head {
        /// The tag, and a height of 0.
        pub node: Node,
        /// A [`Kind`].
        pub kind: u8,
        /// In a leaf of a pruning table, the length of its prefix.
        pub len: u8,
        /// How many bytes follow.
        pub size: u32,
    }
}

/// A node tagged `Link::PAPER`.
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
