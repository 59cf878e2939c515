//! The fields that rules can match, and where each lies in the key.

use serde::{Deserialize, Serialize};
use tsfw_datapath::key::{self, Fact, Lane};
use tsfw_datapath::packet::present;

use super::Range;

/// An unsigned number of up to 128 bits that a packet has, or lacks.
///
/// A match on a field that the packet lacks fails even if it is negated: an
/// IPv6 packet has no [`Field::Saddr4`] and a later fragment no [`Field::Dport`].
/// [`tsfw_datapath::key`] says what each holds.
// Images store these by position: add new ones at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Field {
    /// 0 for IPv4, 1 for IPv6.
    Family,
    Saddr4,
    Daddr4,
    Saddr6,
    Daddr6,
    Proto,
    NextHeader,
    Sport,
    Dport,
    IcmpType,
    IcmpCode,
    TcpFlags,
    L4Len,
    Length,
    Fragment,
    Ttl,
    Tos,
    NoProto,
    HasFragmentHeader,
    Runt,
    /// See [`Range::interface`].
    Iif,
    Oif,
    EtherSaddr,
    EtherDaddr,
    PktType,
    Mark,
    SaddrType,
    DaddrType,
    /// A [`key::CtState`].
    CtState,
    CtStatus,
    CtMark,
    /// [`key::NO_OWNER`] for a packet without a socket.
    Uid,
    Gid,
    HasRt,
    RtLen,
    RtType,
    RtSegmentsLeft,
    /// Bit 0 for source NAT and bit 1 for destination NAT. 0 without a connection.
    CtNat,
    /// An address's type as iptables finds it: outside the VRF that the packet may be in.
    SaddrMainType,
    DaddrMainType,
}

/// Where a field lies in the key.
pub struct Layout {
    /// Its lanes, most significant first.
    pub lanes: &'static [Lane],
    /// What must be fetched to fill them.
    pub fact: Option<Fact>,
    /// A packet has the field if this lane, under this mask, has this value.
    pub presence: Option<(Lane, u32, u32)>,
}

impl Field {
    /// Where the field lies in the key.
    pub fn layout(self) -> Layout {
        let flag = |lane| Some((lane, 1, 1));
        let v4 = Some((key::IPV6, 1, 0));
        let transport = |len| Some((key::PRESENT, present(len), present(len)));
        let (lanes, fact, presence): (&'static [Lane], _, _) = match self {
            Self::Family => (&[key::IPV6], None, None),
            Self::Saddr4 => (&[key::SADDR[0]], None, v4),
            Self::Daddr4 => (&[key::DADDR[0]], None, v4),
            Self::Saddr6 => (&key::SADDR, None, flag(key::IPV6)),
            Self::Daddr6 => (&key::DADDR, None, flag(key::IPV6)),
            Self::Proto => (&[key::PROTO], None, None),
            Self::NextHeader => (&[key::NEXT_HEADER], None, None),
            Self::Sport => (&[key::SPORT], None, transport(2)),
            Self::Dport => (&[key::DPORT], None, transport(4)),
            Self::IcmpType => (&[key::ICMP_TYPE], None, transport(1)),
            Self::IcmpCode => (&[key::ICMP_CODE], None, transport(2)),
            Self::TcpFlags => (&[key::TCP_FLAGS], None, transport(14)),
            Self::L4Len => (&[key::L4_LEN], None, None),
            Self::Length => (&[key::LENGTH], None, None),
            Self::Fragment => (&[key::FRAGMENT], None, None),
            Self::Ttl => (&[key::TTL], None, None),
            Self::Tos => (&[key::TOS], None, None),
            Self::NoProto => (&[key::NO_PROTO], None, None),
            Self::HasFragmentHeader => (&[key::HAS_FRAGMENT_HEADER], None, None),
            Self::Runt => (&[key::RUNT], None, None),
            Self::Iif => (&key::IIF, Some(Fact::Iif), None),
            Self::Oif => (&key::OIF, Some(Fact::Oif), None),
            Self::EtherSaddr => (&key::ETHER_SADDR, Some(Fact::Ether), flag(key::HAS_ETHER)),
            Self::EtherDaddr => (&key::ETHER_DADDR, Some(Fact::Ether), flag(key::HAS_ETHER)),
            Self::PktType => (&[key::PKTTYPE], Some(Fact::PktType), None),
            Self::Mark => (&[key::MARK], Some(Fact::Mark), None),
            Self::SaddrType => (&[key::SADDR_TYPE], Some(Fact::SaddrType), None),
            Self::DaddrType => (&[key::DADDR_TYPE], Some(Fact::DaddrType), None),
            Self::SaddrMainType => (&[key::SADDR_MAIN_TYPE], Some(Fact::SaddrMainType), None),
            Self::DaddrMainType => (&[key::DADDR_MAIN_TYPE], Some(Fact::DaddrMainType), None),
            Self::CtState => (&[key::CT_STATE], Some(Fact::CtState), None),
            Self::CtStatus => (&[key::CT_STATUS], Some(Fact::CtEntry), flag(key::HAS_CT)),
            Self::CtNat => (&[key::CT_NAT], Some(Fact::CtEntry), None),
            Self::CtMark => (&[key::CT_MARK], Some(Fact::CtEntry), flag(key::HAS_CT)),
            Self::Uid => (&[key::UID], Some(Fact::Owner), None),
            Self::Gid => (&[key::GID], Some(Fact::Owner), None),
            Self::HasRt => (&[key::HAS_RT], None, None),
            Self::RtLen => (&[key::RT_LEN], None, flag(key::HAS_RT)),
            Self::RtType => (&[key::RT_TYPE], None, flag(key::HAS_RT)),
            Self::RtSegmentsLeft => (&[key::RT_SEGMENTS_LEFT], None, flag(key::HAS_RT)),
        };
        Layout { lanes, fact, presence }
    }

    /// The field's width.
    pub fn bits(self) -> u32 {
        self.layout().lanes.iter().map(|lane| u32::from(lane.bits)).sum()
    }

    /// Every value of the field.
    pub fn domain(self) -> Range {
        Range::prefix(0, 0, self.bits())
    }
}
