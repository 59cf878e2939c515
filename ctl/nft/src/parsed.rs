//! Tables as a script leaves them, with their rules and elements still tokens.
//!
//! A rule may name a chain or a set that is declared further down, and may be in
//! a chain that is flushed later or that is not ours. So its meaning waits until
//! the last file has been read.

use std::collections::VecDeque;

use indexmap::IndexMap;
use tsfw_common::diagnostic::Diagnostic;
use tsfw_model::{Base, Policy, TableFamily};

use super::lexer::Token;

/// A table's family, which may be one that tsfw lacks.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum ParsedFamily {
    Supported(TableFamily),
    Unsupported(&'static str),
}

/// A table's family and name.
pub type TableKey<'a> = (ParsedFamily, &'a str);

/// Every table, in the order of their declarations.
pub type ParsedTables<'a> = IndexMap<TableKey<'a>, ParsedTable<'a>>;

pub struct ParsedTable<'a> {
    pub at: Token<'a>,
    /// Which of the files that the user named declared it.
    pub input: usize,
    pub chains: IndexMap<&'a str, ParsedChain<'a>>,
    pub sets: IndexMap<&'a str, ParsedSet<'a>>,
}

impl ParsedTable<'_> {
    /// Whether it declares nothing but itself.
    pub fn is_bare(&self) -> bool {
        self.chains.is_empty() && self.sets.is_empty()
    }
}

pub struct ParsedChain<'a> {
    pub at: Token<'a>,
    pub base: Option<Base>,
    /// Whether its type is `nat` or `route`.
    pub rewrites: bool,
    /// Why it cannot be loaded, if its hook is one that tsfw lacks.
    pub refusal: Option<Diagnostic>,
    pub rules: VecDeque<Vec<Token<'a>>>,
}

impl ParsedChain<'_> {
    /// Whether it does nothing to any packet.
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty() && self.base.is_none_or(|base| base.policy == Policy::Accept)
    }
}

pub struct ParsedSet<'a> {
    pub at: Token<'a>,
    /// The statements of its block, but for the elements.
    pub options: Vec<Vec<Token<'a>>>,
    pub edits: Vec<Edit<'a>>,
}

/// Elements that are added to a set, or deleted from it.
pub struct Edit<'a> {
    pub deletes: bool,
    pub tokens: Vec<Token<'a>>,
}
