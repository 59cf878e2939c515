//! Named sets and verdict maps.

use std::time::Duration;

use smallvec::SmallVec;

use super::{Field, Range, TableId, Verdict};
use crate::diagnostic::Origin;

/// A set that rules refer to by name, and that can change without them.
#[derive(Clone, Debug)]
pub struct Set {
    pub table: TableId,
    pub name: String,
    /// A field of each type in the key: [`Field::Saddr4`] for any IPv4 address, and so on.
    pub key: Vec<Field>,
    /// Its type and options in its table's syntax, on one line, without the elements.
    pub declaration: String,
    /// They may overlap. A key is in the set until its last element expires; in
    /// a map, the narrowest of the elements that last longest gives the verdict.
    pub elements: Vec<Element>,
    pub origin: Origin,
}

/// An element of a set or a verdict map.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Element {
    /// A range for each field of the key.
    pub key: SmallVec<[Range; 1]>,
    /// In a map, the verdict.
    pub verdict: Verdict,
    /// When it expires, counted from the load of the ruleset.
    pub expires: Option<Duration>,
    pub comment: Option<Box<str>>,
    pub origin: Origin,
}

impl Set {
    /// Whether its elements carry verdicts.
    pub fn is_map(&self) -> bool {
        self.declaration.split(';').next().is_some_and(|key| key.ends_with(": verdict"))
    }
}
