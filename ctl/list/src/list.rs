//! The entries that lists come to.

use tsfw_common::diagnostic::Diagnostic;
use tsfw_input::source::MAX_ENTRIES;
use tsfw_model::{Element, Family};

/// The entries of some lists, by [`Family`].
#[derive(Default)]
pub struct List(pub(crate) [Vec<Element>; 2]);

impl List {
    pub fn append(&mut self, other: Self) {
        for (own, more) in self.0.iter_mut().zip(other.0) {
            if own.is_empty() {
                *own = more;
            } else {
                own.extend(more);
            }
        }
    }

    pub(crate) fn of(&self, family: Family) -> &[Element] {
        &self.0[family as usize]
    }

    pub(crate) fn len(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }
}

pub(crate) fn too_many_entries(file: &str) -> Diagnostic {
    Diagnostic::new(format!("{file} has more than {MAX_ENTRIES} entries"))
}
