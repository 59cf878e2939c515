//! Trials: what the kernel would do with a packet, worked out without it.
//!
//! A [`Firewall`] leads a [`Packet`] along its hooks and runs the datapath's own
//! code at each base chain. What only a running kernel knows is stated by the
//! caller or else assumed, and every assumption that a chain reads is reported.

mod description;
mod flows;
mod host;
pub mod interfaces;
mod legend;
mod packet;
mod path;
mod probes;
mod story;

pub use self::description::describe;
pub use self::flows::{Flow, Tracker};
pub use self::host::Memory;
pub use self::legend::{hook_name, ChainName, Citation, Legend, Ruling};
pub use self::packet::{Assumptions, Data, Packet, Way};
pub use self::path::{Firewall, Outcome};
pub use self::story::{entries, Step, Story, Visit};
