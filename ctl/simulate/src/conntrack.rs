//! A small model of connection tracking.
//!
//! It follows who spoke first and whether they were answered. It knows nothing of
//! sequence numbers, address translation or helpers.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tsfw_datapath::key::{self, CtState, Words};
use tsfw_datapath::packet::{Bytes, FRAGMENT_OFFSET};
use tsfw_input::names::{ICMP, ICMPV6, TCP};
use tsfw_model::{Family, Field};

use super::flow::Flow;
use super::outcome::Outcome;
use super::packet::{Data, Packet};

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;
pub const URG: u8 = 0x20;

/// The kernel's default timeouts for UDP, before and after an answer.
const UNANSWERED_LIFE: Duration = Duration::from_secs(30);
const ANSWERED_LIFE: Duration = Duration::from_secs(120);

/// What a packet can do to a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// A SYN, which starts a connection afresh.
    Starts,
    /// It starts a connection unless it belongs to one already.
    MayStart,
    /// Any other valid TCP segment.
    Continues,
    /// An ICMP reply.
    Answers,
    /// An ICMP error that quotes a packet of the connection.
    Reports,
}

/// The connection that a packet belongs to, in the packet's direction, or the state that
/// it has without one.
fn classify(data: &Data) -> Result<(Flow, Role), CtState> {
    let key = data.key(true).ok_or(CtState::Invalid)?;
    if key.get(key::RUNT) != 0 || key.get(key::FRAGMENT) & FRAGMENT_OFFSET != 0 {
        return Err(CtState::Invalid);
    }
    let flow = Flow::new(&key);
    let role = match (flow.proto, flow.icmp_type) {
        (TCP, _) => tcp_role(key.get(key::TCP_FLAGS) as u8)?,
        (ICMP, Some(8 | 13 | 15 | 17)) | (ICMPV6, Some(128 | 139)) | (_, None) => Role::MayStart,
        (ICMP, Some(0 | 14 | 16 | 18)) | (ICMPV6, Some(129 | 140)) => Role::Answers,
        (ICMP, Some(3..=5 | 11 | 12)) | (ICMPV6, Some(..128)) => Role::Reports,
        (ICMPV6, Some(130..=136 | 143)) => return Err(CtState::Untracked),
        _ => return Err(CtState::Invalid),
    };
    let quoted = if role == Role::Reports { quoted(data) } else { Some(flow) };
    Ok((Flow { icmp_type: None, ..quoted.ok_or(CtState::Invalid)? }, role))
}

fn tcp_role(flags: u8) -> Result<Role, CtState> {
    let flags = flags & (FIN | SYN | RST | ACK | URG);
    match flags & !URG {
        SYN => Ok(Role::Starts),
        _ if flags == SYN | ACK || flags & !ACK == RST => Ok(Role::Continues),
        others if others & !FIN == ACK => Ok(Role::Continues),
        _ => Err(CtState::Invalid),
    }
}

/// The flow of the packet inside an ICMP error.
fn quoted(data: &Data) -> Option<Flow> {
    let header = match data.family {
        Family::V4 => 4 * usize::from(data.load::<1>(0)?[0] & 0xf),
        Family::V6 => 40,
    };
    let known = data.known.get(header + 8..)?.to_vec();
    let inner = Data { family: data.family, size: known.len() as u32, known };
    Some(Flow::new(&inner.key(true)?))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Its first packet was stopped, so the kernel would have forgotten it.
    Refused,
    Unanswered,
    Answered,
}

/// The connections that one ruleset has seen, by the flow of their first packet.
#[derive(Default)]
pub struct Tracker(FxHashMap<Flow, (Stage, Duration)>);

impl Tracker {
    /// The state of a packet when nothing is known of those before it.
    pub fn alone(data: &Data) -> CtState {
        let step = |(flow, role)| Self::default().step(flow, role, Duration::ZERO).0;
        classify(data).map_or_else(|state| state, step)
    }

    /// Gives `packet` its state, has `evaluate` run the rules on it,
    /// and remembers what became of it.
    pub fn follow<E>(
        &mut self,
        packet: &mut Packet,
        evaluate: impl FnOnce(&Packet) -> Result<Outcome, E>,
    ) -> Result<Outcome, E> {
        let (state, next) = match classify(packet.reassembled()) {
            Ok((flow, role)) => self.step(flow, role, packet.time),
            Err(state) => (state, None),
        };
        let assumption = "connection state follows the capture's packets alone, \
                          and TCP connections that began before it are established";
        packet.assume(Field::CtState, state as u128, assumption);
        let outcome = evaluate(packet)?;
        if let Some((flow, stage)) = next.filter(|_| outcome.tracked) {
            let refused = state == CtState::New && !outcome.passes();
            self.0.insert(flow, (if refused { Stage::Refused } else { stage }, packet.time));
        }
        Ok(outcome)
    }

    /// A packet's state, and its connection's next stage.
    fn step(&self, flow: Flow, role: Role, now: Duration) -> (CtState, Option<(Flow, Stage)>) {
        use Stage::{Answered, Unanswered};
        let back = flow.reversed();
        match (role, self.stage(flow, now), self.stage(back, now)) {
            (Role::Reports, Some(Unanswered | Answered), _)
            | (Role::Reports, _, Some(Unanswered | Answered)) => (CtState::Related, None),
            (Role::Reports, ..) => (CtState::Invalid, None),
            (Role::Starts, ..) => (CtState::New, Some((flow, Unanswered))),
            (_, Some(Answered), _) => (CtState::Established, Some((flow, Answered))),
            (_, _, Some(Unanswered | Answered)) => (CtState::Established, Some((back, Answered))),
            // A capture of one direction shows no answer, but an ACK proves that there was one.
            (Role::Continues, Some(Unanswered), _) | (Role::Continues, None, None) => {
                (CtState::Established, Some((flow, Answered)))
            }
            (Role::Continues, None, _) | (Role::Answers, ..) => (CtState::Invalid, None),
            _ => (CtState::New, Some((flow, Unanswered))),
        }
    }

    fn stage(&self, flow: Flow, now: Duration) -> Option<Stage> {
        let &(stage, seen) = self.0.get(&flow)?;
        let life = if stage == Stage::Answered { ANSWERED_LIFE } else { UNANSWERED_LIFE };
        (flow.proto == TCP || now.saturating_sub(seen) <= life).then_some(stage)
    }
}
