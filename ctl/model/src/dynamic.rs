//! Sets that packets write.

use std::time::Duration;

pub use tsfw_datapath::dynamic::{Verb as SetVerb, WhenFull};

use super::{Expression, Limit, Quota, SetId};

/// How many elements nftables lets packets add to a set that names no size.
pub const DEFAULT_SET_SIZE: u32 = 65_535;

/// What a rule does to a set that packets write.
#[derive(Clone, Debug, PartialEq)]
pub struct SetUpdate {
    pub set: WrittenSet,
    /// The most elements that packets can add to it. The first rule that writes it decides.
    pub size: u32,
    /// Anything but [`SetVerb::Find`].
    pub verb: SetVerb,
    /// For a named set, as many numbers as its key has, and each as wide. Otherwise it may
    /// be empty, and all packets then share one element.
    pub key: Vec<Expression>,
    /// For how long the element stays. The set's own default must be filled in here.
    pub timeout: Option<Duration>,
    pub meter: Option<Meter>,
    pub when_full: WhenFull,
}

/// Which set a rule writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WrittenSet {
    /// One of the ruleset's. Rules that look a key up in it also find what packets have added.
    Named(SetId),
    /// One that exists only through the rules that write it, as that of a `meter` does. All
    /// rules that give one name share it, in whatever table they are.
    Own(Box<str>),
}

/// A limit that each element has for itself. The rule goes on only if the packet passes it.
#[derive(Clone, Debug, PartialEq)]
pub enum Meter {
    Limit(Limit),
    /// Its name is not used.
    Quota(Quota),
    /// At most so many connections are open, or with `over` more are.
    Connections {
        count: u32,
        over: bool,
    },
}
