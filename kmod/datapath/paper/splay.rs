// SPDX-License-Identifier: MIT OR GPL-2.0

//! Ben Neji and Bouhoula's search: each field on its own, in a splay tree of lengths.
//!
//! A field's search yields the ascending list of the header rules that accept
//! its value. Header rules are numbered group by group, a group being those that
//! constrain the same fields, and a group's matches are on all of its fields' lists.

use super::super::candidate::Hit;
use super::super::wire::{record, Array, Record, Span};

/// The most lengths in a tree.
pub const MAX_LENGTHS: u32 = 128;

record! {
    /// The start of what follows a splay node's table. Spans count from here.
    pub struct Plan {
        /// A [`Field`] for each of the `FIELDS`.
        pub fields: Span,
        /// The [`Group`]s, sorted by `first`.
        pub groups: Span,
        /// A `Partition` for each header rule.
        pub headers: Span,
        /// Lists of `u32`, each a length and so many header rules. An answer is an index here.
        pub lists: Span,
    }
}

record! {
    /// The tree of one field.
    pub struct Field {
        /// Its prefix lengths, ascending. They are nodes 1 and up.
        pub lengths: Span,
        /// The scratch word of node 0, whose longer child is the root.
        pub scratch: u32,
    }
}

record! {
    /// The header rules that constrain the same fields, in rule order.
    pub struct Group {
        /// No rule in the group comes before this one.
        pub first: Hit,
        /// One bit for each of those fields.
        pub fields: u32,
        /// The first header rule.
        pub start: u32,
        /// The one after the last.
        pub end: u32,
    }
}

/// The list that starts at `index` of `lists`.
pub fn list<'a>(lists: &Array<'a, u32>, index: u32) -> Option<Array<'a, u32>> {
    lists.slice(index.wrapping_add(1), lists.get(index)?)
}
