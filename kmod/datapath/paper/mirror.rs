// SPDX-License-Identifier: MIT OR GPL-2.0

//! Alutoin and Raatikainen's search: the diagonal's, with early exits.
//!
//! Every conflict has its resolving rule, so the rules that a key matches have
//! a most specific one. The search ends as soon as that one is known.

use super::tree::{descend, Tuples};

/// The answer of the most specific rule that the key matches. Steps are the paper's.
#[inline]
pub fn search<T: Tuples>(tuples: &mut T, root: u32) -> Option<T::Answer> {
    // Step 1: a rule that is nobody's marker has nothing beyond it.
    let (corner, diagonal) = descend(tuples, root)?;
    if diagonal.settles {
        return Some(diagonal.answer);
    }
    // Steps 2 to 5: a match in the upper rectangle rules out one in the lower.
    if let Some((_, column)) = descend(tuples, corner.column).filter(|(_, hit)| hit.settles) {
        return Some(column.answer);
    }
    // Steps 6 to 9, or else step 10.
    Some(descend(tuples, corner.row).map_or(diagonal.answer, |(_, row)| row.answer))
}
