//! The client of the kernel module. `include/uapi/linux/tsfw.h` describes the protocol.
//!
//! This crate is a part of `tsctl`. Its interface is not promised, and may change in any release.

pub mod beside;
mod client;
mod commit;
mod elements;
mod events;
mod live;
mod socket;

pub use self::client::{Client, Counter, Status};
pub use self::commit::{Commit, LoadOptions};
pub use self::elements::LearnedElement;
pub use self::events::{Cause, Event, Report};
pub use self::live::Live;
