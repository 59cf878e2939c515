//! Flows: the protocol and the two ends of a packet.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use tsfw_datapath::key::{self, Key, Words};
use tsfw_input::names::{self, DCCP, ICMP, ICMPV6, SCTP, TCP, UDP, UDP_LITE};

/// One direction of a conversation. It prints as `explain` reads a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub proto: u8,
    /// The ports are 0 where there are none.
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub has_ports: bool,
    pub icmp_type: Option<u8>,
}

/// Whether the header of `proto` starts with two ports.
pub fn has_ports(proto: u8) -> bool {
    matches!(proto, TCP | UDP | DCCP | SCTP | UDP_LITE)
}

/// What stands for an address of the same family that only a running host knows.
pub fn unspecified(like: IpAddr) -> IpAddr {
    match like {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

impl Flow {
    pub fn new(key: &Key) -> Self {
        let (proto, len) = (key.get(key::PROTO) as u8, key.get(key::L4_LEN));
        let has_ports = has_ports(proto) && len >= 4;
        let end = |lanes: &[key::Lane], port| {
            let address: IpAddr = match key.get(key::IPV6) {
                0 => Ipv4Addr::from_bits(key.get(lanes[0])).into(),
                _ => Ipv6Addr::from_bits(key.get_wide(lanes)).into(),
            };
            SocketAddr::new(address, if has_ports { key.get(port) as u16 } else { 0 })
        };
        let is_icmp = matches!(proto, ICMP | ICMPV6) && len > 0;
        Self {
            proto,
            source: end(&key::SADDR, key::SPORT),
            destination: end(&key::DADDR, key::DPORT),
            has_ports,
            icmp_type: is_icmp.then(|| key.get(key::ICMP_TYPE) as u8),
        }
    }

    /// The flow of the replies.
    pub fn reversed(self) -> Self {
        Self { source: self.destination, destination: self.source, ..self }
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match names::PROTOCOLS.iter().find(|&&(_, number)| number == u32::from(self.proto)) {
            Some((name, _)) => f.write_str(name)?,
            None => write!(f, "{}", self.proto)?,
        }
        match self.has_ports {
            true => write!(f, " {} > {}", self.source, self.destination)?,
            false => write!(f, " {} > {}", self.source.ip(), self.destination.ip())?,
        }
        self.icmp_type.map_or(Ok(()), |kind| write!(f, " type {kind}"))
    }
}
