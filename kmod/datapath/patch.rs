// SPDX-License-Identifier: MIT OR GPL-2.0

//! Patches: the rules that a large chain has gained and lost since it was compiled.
//!
//! A patch is a small chain in a slot of its own, so a change uploads that and
//! leaves the *base* alone. Each of its rules has an [`Anchor`] in the base, and
//! a bitmap marks the base's deleted rules. The walk searches both and takes the
//! earlier match. `tsctl` folds a patch into a new base before it grows large.

use super::wire::{record, Record};

record! {
    /// Where a rule of a patch stands. Anchors ascend with the rules.
    pub struct Anchor {
        /// It comes before this rule of the base.
        pub before: u32,
        /// It *is* that rule, which the base's tables may have left out because
        /// one that is now deleted used to hide it.
        pub restores: bool,
    }
}
