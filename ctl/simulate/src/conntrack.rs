//! A small model of connection tracking.
//!
//! It follows who spoke first and whether they were answered, and keeps each connection's
//! mark and translation. It knows nothing of sequence numbers or helpers.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tsfw_datapath::key::{self, CtState, Words};
use tsfw_datapath::packet::{Bytes, FRAGMENT_OFFSET};
use tsfw_input::names::{ICMP, ICMPV6, TCP};
use tsfw_model::{Family, Field};

use super::connection::{Connection, End};
use super::flow::{unspecified, Flow};
use super::outcome::Outcome;
use super::packet::{Data, Direction, Packet};

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;
pub const URG: u8 = 0x20;

/// The kernel's default timeouts for UDP, before and after an answer.
const UNANSWERED_LIFE: Duration = Duration::from_secs(30);
const ANSWERED_LIFE: Duration = Duration::from_secs(120);

const ASSUMPTION: &str = "connection state follows the capture's packets alone, \
                          and TCP connections that began before it are established";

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

struct Entry {
    stage: Stage,
    seen: Duration,
    connection: Connection,
    /// Where its first packet went.
    direction: Direction,
}

impl Entry {
    /// `packet` as a part of this connection, whose first packet had the flow `original`.
    ///
    /// A capture shows a packet that `has_left` this host with its translation done. It gets
    /// back the ends that it came with, for the rules to see.
    fn adopt(&self, packet: &Packet, original: Flow, is_reply: bool, has_left: bool) -> Packet {
        let mut packet = packet.clone();
        (packet.connection, packet.is_reply) = (self.connection, is_reply);
        if !self.connection.is_translated() {
            return packet;
        }
        let mut came = original;
        if is_reply {
            came = self.connection.translated(original).reversed();
            packet.direction = self.direction.reversed();
        } else if has_left {
            packet.direction = self.direction;
        }
        for end in [End::Source, End::Destination].into_iter().filter(|_| has_left) {
            packet.edit(|data| data.set_end(end, end.of(came)));
        }
        packet
    }
}

/// The connections that one ruleset has seen.
#[derive(Default)]
pub struct Tracker {
    /// By the flow of their first packet.
    entries: FxHashMap<Flow, Entry>,
    /// That flow, by what it was translated to.
    originals: FxHashMap<Flow, Flow>,
}

impl Tracker {
    /// The state of a packet when nothing is known of those before it.
    pub fn alone(data: &Data) -> CtState {
        let step = |(flow, role)| Self::default().step(flow, role, Duration::ZERO).0;
        classify(data).map_or_else(|state| state, step)
    }

    /// Gives `packet` its state and its connection, has `evaluate` run the rules on it,
    /// and remembers what became of it.
    pub fn follow<E>(
        &mut self,
        packet: &mut Packet,
        evaluate: impl FnOnce(&Packet) -> Result<Outcome, E>,
    ) -> Result<Outcome, E> {
        let (seen, role) = match classify(packet.reassembled()) {
            Ok(found) => found,
            Err(state) => {
                packet.assume(Field::CtState, state as u128, ASSUMPTION);
                return evaluate(packet);
            }
        };
        let (now, flow) = (packet.time, self.untranslated(seen, packet));
        let (state, next) = self.step(flow, role, now);
        packet.assume(Field::CtState, state as u128, ASSUMPTION);
        let original = match (role, next) {
            (Role::Starts, _) if self.stage(flow, now) != Some(Stage::Unanswered) => None,
            (_, Some((original, _))) => Some(original).filter(|&it| self.is_open(it, now)),
            (Role::Reports, _) => {
                [flow, flow.reversed()].into_iter().find(|&it| self.is_open(it, now))
            }
            _ => None,
        };
        let known = original.map(|original| (original, &self.entries[&original]));
        let outcome = match known {
            Some((original, entry)) => {
                // An ICMP error goes the other way than the packet that it quotes.
                let is_reply = (flow != original) != (role == Role::Reports);
                let has_left = role != Role::Reports && is_reply == (flow == seen);
                evaluate(&entry.adopt(packet, original, is_reply, has_left))?
            }
            None => evaluate(packet)?,
        };
        if let Some((original, stage)) = next.filter(|_| outcome.tracked) {
            let refused = state == CtState::New && !outcome.passes();
            let stage = if refused { Stage::Refused } else { stage };
            let direction = known.map_or(outcome.direction, |(_, entry)| entry.direction);
            let is_known = outcome.connection.is_known || state == CtState::New;
            let connection = Connection { is_known, ..outcome.connection };
            self.entries.insert(original, Entry { stage, seen: now, connection, direction });
            if connection.is_translated() && !refused {
                self.originals.insert(connection.translated(original), original);
            }
        }
        Ok(outcome)
    }

    /// The `flow` of `packet` as it is on the side of NAT where its connection began.
    fn untranslated(&self, flow: Flow, packet: &Packet) -> Flow {
        let is_open = |flow| self.is_open(flow, packet.time);
        if self.originals.is_empty() || is_open(flow) || is_open(flow.reversed()) {
            return flow;
        }
        let original = |translated: Flow| {
            // Masquerading may have given it an address of this host that was not known then.
            let mut masked = translated;
            masked.source.set_ip(unspecified(translated.source.ip()));
            let may_be_masked = packet.direction != Direction::Forward;
            let found = self.originals.get(&translated);
            let found = found.or_else(|| self.originals.get(&masked).filter(|_| may_be_masked));
            found.copied().filter(|&original| is_open(original))
        };
        original(flow).or_else(|| original(flow.reversed()).map(Flow::reversed)).unwrap_or(flow)
    }

    fn is_open(&self, flow: Flow, now: Duration) -> bool {
        self.stage(flow, now).is_some_and(|stage| stage != Stage::Refused)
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
        let &Entry { stage, seen, .. } = self.entries.get(&flow)?;
        let life = if stage == Stage::Answered { ANSWERED_LIFE } else { UNANSWERED_LIFE };
        (flow.proto == TCP || now.saturating_sub(seen) <= life).then_some(stage)
    }
}
