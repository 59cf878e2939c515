//! Small changes to a loaded ruleset.

use tsfw_common::diagnostic::Origin;

use super::{ChainId, Element, Rule, SetId};

/// One command of a transaction.
#[derive(Clone, Debug)]
pub enum Change {
    /// Their timeouts count from the change.
    Elements(SetId, ElementVerb, Vec<Element>),
    FlushSet(SetId),
    AddRule(ChainId, Place, Rule),
    DeleteRule {
        chain: ChainId,
        handle: u64,
        origin: Origin,
    },
    FlushChain(ChainId),
}

/// What is done with some elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ElementVerb {
    Add,
    /// Adds, but refuses one that is there.
    Create,
    /// Adds, but silently gives way to one that is there and differs.
    Keep,
    Delete,
    /// Deletes, but lets pass one that is not there.
    Destroy,
}

/// Where a new rule goes.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    /// The rule that it goes beside. Without one, it is the whole chain.
    pub neighbour: Option<Neighbour>,
    pub after: bool,
}

/// A rule of a chain.
#[derive(Clone, Copy, Debug)]
pub enum Neighbour {
    Handle(u64),
    /// Counted from 0.
    Index(u64),
}
