//! What becomes of a packet.

use tsfw_datapath::key::Key;
use tsfw_datapath::walk::{Decision, Fate};

/// The result of a packet's path through the hooks.
pub struct Outcome {
    /// What stopped the packet. If nothing did, the last rule that accepted it, or else
    /// the last policy. `None` if it met no chain.
    pub decision: Option<Decision>,
    /// The packet as that chain saw it.
    pub key: Key,
    /// Whether connection tracking has seen it.
    pub tracked: bool,
}

impl Outcome {
    pub fn verdict(&self) -> &'static str {
        verdict_name(self.decision.map_or(Fate::Accept, |decision| decision.fate))
    }

    pub fn passes(&self) -> bool {
        self.decision.is_none_or(|decision| decision.fate == Fate::Accept)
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
