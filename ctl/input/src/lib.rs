//! What the readers of rule files and lists share: a user's file as clean text, the addresses
//! and names in it, and the warnings and refusals that they gather.
//!
//! This crate is a part of `tsctl`. Its interface is not promised, and may change in any release.

pub mod address;
pub mod clock;
pub mod managed;
pub mod marks;
pub mod names;
pub mod reading;
pub mod resolve;
pub mod source;
pub mod unpack;
