//! What the readers of rule files share: a user's file as clean text, the addresses and names
//! in it, and the warnings and refusals that they gather. Address lists are read here too.
//!
//! This crate is a part of `tsctl`. Its interface is not promised, and may change in any release.

pub mod address;
pub mod list;
pub mod managed;
pub mod marks;
pub mod names;
pub mod reading;
pub mod source;
