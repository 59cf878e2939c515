//! Runs a compiled ruleset without the kernel, for `explain`, `replay` and the warnings of `check`.
//!
//! This crate is a part of `tsctl`. Its interface is not promised, and may change in any release.

pub mod capture;
pub mod trial;
pub mod warn;
