//! What the kernel keeps with a connection besides its state: a mark, and a translation.

use std::net::SocketAddr;

use tsfw_model::Hook;

use super::flow::Flow;

/// One end of a packet, or of a connection as its first packet has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Source,
    Destination,
}

impl End {
    /// The end of a packet that netfilter translates at `hook`.
    pub fn translated_at(hook: Hook) -> Self {
        match hook {
            Hook::Prerouting | Hook::Output => Self::Destination,
            _ => Self::Source,
        }
    }

    pub fn other(self) -> Self {
        match self {
            Self::Source => Self::Destination,
            Self::Destination => Self::Source,
        }
    }

    pub fn of(self, flow: Flow) -> SocketAddr {
        match self {
            Self::Source => flow.source,
            Self::Destination => flow.destination,
        }
    }
}

/// What NAT has decided for one end of a connection. It decides only once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Binding {
    #[default]
    Undecided,
    Unchanged,
    Changed {
        from: SocketAddr,
        to: SocketAddr,
    },
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Connection {
    /// Whether the rules have seen it from its start, so that the rest is no guess.
    pub is_known: bool,
    pub mark: u32,
    /// By [`End`].
    pub bindings: [Binding; 2],
    /// Whether `redirect` has sent it to this host.
    pub is_redirected: bool,
}

impl Connection {
    pub fn binding(&self, end: End) -> Binding {
        self.bindings[end as usize]
    }

    pub fn is_translated(&self) -> bool {
        self.bindings.iter().any(|binding| matches!(binding, Binding::Changed { .. }))
    }

    /// The kernel's `IPS_*_NAT` and `IPS_*_NAT_DONE` bits.
    pub fn nat_status(&self) -> u32 {
        let bits = |end, changed, done| match self.binding(end) {
            Binding::Undecided => 0,
            Binding::Unchanged => done,
            Binding::Changed { .. } => changed | done,
        };
        bits(End::Source, 0x10, 0x80) | bits(End::Destination, 0x20, 0x100)
    }

    /// What `end` of one of its packets becomes, if it changes. A reply has the translation undone.
    pub fn translation(&self, end: End, is_reply: bool) -> Option<SocketAddr> {
        match self.binding(if is_reply { end.other() } else { end }) {
            Binding::Changed { from, to } => Some(if is_reply { from } else { to }),
            _ => None,
        }
    }

    /// The flow of its first packet, `original`, once both ends are translated.
    pub fn translated(&self, original: Flow) -> Flow {
        let end = |end: End| self.translation(end, false).unwrap_or(end.of(original));
        Flow { source: end(End::Source), destination: end(End::Destination), ..original }
    }
}
