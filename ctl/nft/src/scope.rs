//! The names that a rule can use: the chains and sets of its table.

use rustc_hash::FxHashMap;
use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_model::{ChainId, SetId, TableFamily};

use super::command::undeclared;
use super::lexer::Token;
use super::shape::Shape;

/// All that must be known of a table to read a rule or an element for it.
pub struct Scope<'a> {
    pub family: TableFamily,
    /// A base chain, which no rule may jump to, has `None`.
    pub chains: FxHashMap<&'a str, Option<ChainId>>,
    pub sets: FxHashMap<&'a str, (SetId, Shape)>,
    /// The sets that are declared but cannot be loaded, and why.
    pub refused_sets: FxHashMap<&'a str, Diagnostic>,
}

impl Scope<'_> {
    /// The chain called `name`, as the target of a jump.
    pub fn chain(&self, at: Token<'_>, name: &str) -> Result<ChainId> {
        let id = self.chains.get(name).ok_or_else(|| undeclared(at, "chain", name))?;
        id.ok_or_else(|| {
            at.error(format!("`{name}` is a base chain, which only its hook can enter"))
        })
    }

    /// The set called `name`, for a lookup that needs the shape `wanted`.
    pub fn set(&self, at: Token<'_>, name: &str, wanted: &Shape) -> Result<SetId> {
        let (id, shape) = self.sets.get(name).ok_or_else(|| {
            self.refused_sets.get(name).cloned().unwrap_or_else(|| undeclared(at, "set", name))
        })?;
        let fields = |shape: &Shape| shape.key.iter().map(|ty| ty.field).collect::<Vec<_>>();
        // The keys of a map serve as a set.
        if fields(shape) != fields(wanted) || wanted.is_map && !shape.is_map {
            let (has, needs) = (shape.type_name(), wanted.type_name());
            return Err(
                at.error(format!("`{name}` has type `{has}`, but the rule needs `{needs}`"))
            );
        }
        Ok(*id)
    }
}
