//! What becomes of a packet.

use tsfw_datapath::key::Key;
use tsfw_datapath::walk::{Decision, Fate};

use super::connection::Connection;
use super::flow::Flow;
use super::packet::Direction;

/// The result of a packet's path through the hooks.
#[derive(Default)]
pub struct Outcome {
    /// The last of the decisions that [weigh](Weight) most. `None` if it met no chain.
    pub decision: Option<Decision>,
    weight: Weight,
    /// The packet as that chain left it.
    pub key: Key,
    /// Whether connection tracking has seen it.
    pub tracked: bool,
    /// Its flow at the end of its path, if its connection is translated.
    pub translated: Option<Flow>,
    /// The rule that gave it another destination.
    pub(crate) diverted_by: Option<Decision>,
    /// Where it went, after any translation.
    pub(crate) direction: Direction,
    /// Its connection as it left that.
    pub(crate) connection: Connection,
}

/// How much a base chain's decision says about why a packet ended as it did, from the least up.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Weight {
    #[default]
    NatPolicy,
    Policy,
    NatRule,
    Rule,
    Queue,
    /// A drop or a rejection.
    Stop,
}

impl Outcome {
    pub fn verdict(&self) -> &'static str {
        verdict_name(self.decision.map_or(Fate::Accept, |decision| decision.fate))
    }

    /// Whether it gets through. A queue is taken to hand it back.
    pub fn passes(&self) -> bool {
        self.weight != Weight::Stop
    }

    /// Takes note of one more base chain's decision.
    pub(crate) fn weigh(&mut self, decision: Decision, weight: Weight, key: Key) {
        if weight >= self.weight {
            (self.decision, self.weight, self.key) = (Some(decision), weight, key);
        }
    }
}

pub fn verdict_name(fate: Fate) -> &'static str {
    match fate {
        Fate::Accept => "accept",
        Fate::Drop => "drop",
        Fate::Reject(_) => "reject",
        Fate::Queue { .. } => "queue",
    }
}
