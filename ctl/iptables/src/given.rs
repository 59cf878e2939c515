//! One option of a rule, with its values.

use smallvec::SmallVec;

use super::words::Word;

/// An option as a rule has it.
pub struct Given<'a> {
    pub name: &'static str,
    pub at: Word<'a>,
    pub negated: bool,
    pub values: SmallVec<[Word<'a>; 2]>,
}

impl<'a> Given<'a> {
    /// The first value of an option that takes some.
    pub fn value(&self) -> Word<'a> {
        self.values[0]
    }
}
