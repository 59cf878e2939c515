// SPDX-License-Identifier: MIT OR GPL-2.0

//! Lee and Shieh's search: along the diagonal, then up its column and along its row.

use super::tree::{descend, Tuples};

/// One or two answers that between them have every rule that the key matches.
#[inline]
pub fn search<T: Tuples>(tuples: &mut T, root: u32) -> [Option<T::Answer>; 2] {
    let Some((corner, diagonal)) = descend(tuples, root) else { return [None, None] };
    let [column, row] =
        [corner.column, corner.row].map(|root| descend(tuples, root).map(|(_, hit)| hit.answer));
    // Whatever covers the diagonal entry covers those beyond it too.
    [column.or(row.is_none().then_some(diagonal.answer)), row]
}
