// SPDX-License-Identifier: GPL-2.0

//! The packet path: from a hook into the datapath, with the kernel as its host.

use crate::datapath::action::Log;
use crate::datapath::host::{Bucket, Host, Position, Trace};
use crate::datapath::key::{self, Fact, Key, Words};
use crate::datapath::packet::{self, Bytes, Family};
use crate::datapath::screen::Screen;
use crate::datapath::walk::{Decision, Fate};
use crate::events::Report;
use crate::firewall::Live;
use crate::routes::Stop;
use crate::sys::c;
use crate::sys::cpu::Cpu;
use crate::sys::multicast::Audience;
use crate::sys::netfilter::Filter;
use crate::sys::rcu::Reader;
use crate::sys::skb::{Mac, Packet, Routing};
use crate::transition;

/// Leads the packets of one hook along its route in whichever ruleset is live.
pub(crate) struct Gate {
    pub(crate) live: Reader<Live>,
    pub(crate) route: usize,
}

impl Filter for Gate {
    #[inline(always)]
    fn accepts(&self, packet: Packet<'_>, cpu: &Cpu) -> bool {
        let Some(live) = self.live.get(cpu) else { return true };
        Kernel { packet, cpu, live }.follow(self.route)
    }

    #[inline(always)]
    fn admits_sent(&self, packet: Packet<'_>, cpu: &Cpu) -> bool {
        let announced = self.live.announced(cpu);
        announced.is_none_or(|live| transition::admits(Kernel { packet, cpu, live }, self.route))
    }
}

/// Parses `packet` into `key` as the chain at `stop` reads it.
#[inline(always)]
pub(crate) fn parse(packet: &Packet<'_>, stop: &Stop, key: &mut Key) -> Option<()> {
    packet::parse(packet, packet.family(), stop.skip_auth, key)
}

/// The surroundings of one packet. Facts mean what they mean in nftables.
pub(crate) struct Kernel<'a> {
    pub(crate) packet: Packet<'a>,
    pub(crate) cpu: &'a Cpu,
    pub(crate) live: &'a Live,
}

impl Kernel<'_> {
    /// Takes the packet along `route`, and says whether it may go on.
    #[inline(always)]
    fn follow(&mut self, route: usize) -> bool {
        let Some([first, others @ ..]) = self.live.attachment.routes.stops(route) else {
            return true;
        };
        self.accepts(first) && (others.is_empty() || self.all_accept(others))
    }

    /// Few routes have a second stop, and a loop around the first would slow it.
    #[inline(never)]
    pub(crate) fn all_accept(&mut self, stops: &[Stop]) -> bool {
        stops.iter().all(|stop| self.accepts(stop))
    }

    #[inline(always)]
    fn accepts(&mut self, stop: &Stop) -> bool {
        match self.decide(stop) {
            Some(Decision { fate: Fate::Accept, .. }) => return true,
            Some(Decision { fate: Fate::Drop, by }) => {
                self.report(c::TSFW_CAUSE_DROP, Some(by), &[]);
            }
            Some(Decision { fate: Fate::Reject(how), by }) => {
                self.report(c::TSFW_CAUSE_REJECT, Some(by), &[]);
                self.packet.reject(how);
            }
            None => self.report(c::TSFW_CAUSE_DROP, None, &[]),
        }
        false
    }

    #[inline(always)]
    fn decide(&mut self, stop: &Stop) -> Option<Decision> {
        let ruleset = &self.live.ruleset;
        if let Some(screen) = &stop.screen {
            let addresses = Screen::addresses(&self.packet)?;
            return screen.decide(ruleset, self, addresses, ruleset.allowance).copied();
        }
        let mut key = Key::default();
        parse(&self.packet, stop, &mut key)?;
        ruleset.walk(self, &mut key, stop.slot)
    }

    #[inline(always)]
    fn report(&self, cause: u32, position: Option<Position>, prefix: &[u8]) {
        if let Some(audience) = Audience::of(&self.packet) {
            let report = Report { cause, generation: self.live.generation, position, prefix };
            self.live.events.tell(audience, report);
        }
    }

    /// A copy that the stack loops back counts as what it was sent as.
    fn pkt_type(&self, key: &Key) -> u32 {
        let is_class_d = key.get(key::DADDR[0]) >> 28 == 0xe;
        match self.packet.pkt_type() {
            c::PACKET_LOOPBACK if is_class_d || self.packet.family() == Family::V6 => {
                c::PACKET_MULTICAST
            }
            c::PACKET_LOOPBACK => c::PACKET_BROADCAST,
            other => other,
        }
    }
}

impl Trace for Kernel<'_> {}

impl Host for Kernel<'_> {
    #[inline(always)]
    fn fetch(&mut self, fact: Fact, key: &mut Key) {
        let packet = &self.packet;
        let address_type = |key: &Key, own, peer, routing| {
            packet.address_type(key.get_wide(own), key.get_wide(peer), routing)
        };
        match fact {
            Fact::CtState => key.set(key::CT_STATE, packet.ct_state() as u32),
            Fact::Iif => key.set_wide(&key::IIF, u128::from_be_bytes(packet.input_name())),
            Fact::Oif => key.set_wide(&key::OIF, u128::from_be_bytes(packet.output_name())),
            Fact::Ether => {
                if let Some((source, destination)) = packet.ethernet() {
                    key.set(key::HAS_ETHER, 1);
                    key.set_wide(&key::ETHER_SADDR, number(source));
                    key.set_wide(&key::ETHER_DADDR, number(destination));
                }
            }
            Fact::Mark => key.set(key::MARK, packet.mark()),
            Fact::PktType => key.set(key::PKTTYPE, self.pkt_type(key)),
            Fact::CtEntry => {
                if let Some((status, mark)) = packet.ct_entry() {
                    key.set(key::HAS_CT, 1);
                    key.set(key::CT_STATUS, status);
                    key.set(key::CT_MARK, mark);
                }
            }
            Fact::Owner => {
                let (uid, gid) = packet.owner().unwrap_or((key::NO_OWNER, key::NO_OWNER));
                key.set(key::UID, uid);
                key.set(key::GID, gid);
            }
            Fact::SaddrType => key.set(
                key::SADDR_TYPE,
                address_type(key, &key::SADDR, &key::DADDR, Routing::OfPacket),
            ),
            Fact::DaddrType => key.set(
                key::DADDR_TYPE,
                address_type(key, &key::DADDR, &key::SADDR, Routing::OfPacket),
            ),
            Fact::SaddrMainType => key.set(
                key::SADDR_MAIN_TYPE,
                address_type(key, &key::SADDR, &key::DADDR, Routing::Main),
            ),
            Fact::DaddrMainType => key.set(
                key::DADDR_MAIN_TYPE,
                address_type(key, &key::DADDR, &key::SADDR, Routing::Main),
            ),
        }
    }

    #[inline(always)]
    fn count(&mut self, position: Position) {
        if let Some(segment) = self.live.ruleset.get(position.slot) {
            segment.counters.count(self.cpu, position.rule, self.packet.size());
        }
    }

    fn now(&mut self) -> u64 {
        self.live.ruleset.clock()
    }

    fn size(&self) -> u32 {
        self.packet.size()
    }

    fn copy(&self, offset: u32, bytes: &mut [u8]) -> Option<()> {
        self.packet.copy(offset, bytes)
    }

    fn forwarded(&self) -> bool {
        self.packet.is_forwarded()
    }

    fn draw(&mut self, bucket: Bucket, draw: impl Fn(u64, u64) -> Option<u64>) -> Option<bool> {
        Some(self.live.ruleset.bucket(bucket)?.draw(draw))
    }

    fn recent(
        &mut self,
        table: u64,
        work: impl FnOnce(&mut [u64], u64) -> Option<bool>,
    ) -> Option<bool> {
        self.live.ruleset.recent.get(table)?.with(self.cpu, work)
    }

    fn log(&mut self, position: Position, log: &Log, prefix: &[u8]) {
        self.packet.log(log, prefix);
        self.report(c::TSFW_CAUSE_LOG, Some(position), prefix);
    }

    fn notrack(&mut self) {
        self.packet.notrack();
    }

    #[inline(always)]
    fn scratch(&mut self, slot: u32) -> Option<&mut [u32]> {
        let scratch = self.live.ruleset.get(slot)?.scratch.as_ref()?;
        Some(scratch.get(self.cpu, &mut self.packet)?)
    }
}

fn number([a, b, c, d, e, f]: Mac) -> u128 {
    u64::from_be_bytes([0, 0, a, b, c, d, e, f]).into()
}
