//! What the other crates share: diagnostics, safe text, ranges of numbers and threads.
//!
//! This crate is a part of `tsctl`. Its interface is not promised, and may change in any release.

pub mod diagnostic;
pub mod escape;
pub mod parallel;
pub mod ranges;
pub mod words;
