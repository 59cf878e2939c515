//! Packets as bytes, built with `etherparse`.

use std::net::{IpAddr, SocketAddr};

use etherparse::{IpFragOffset, Ipv4Header, Ipv6Header, PacketBuilder};

use crate::classbench::{Header, TCP, UDP};

/// The IPv6 hop-by-hop options header.
pub const HOP_BY_HOP: u8 = 0;
/// The IPv6 routing header.
pub const ROUTING: u8 = 43;
/// The IPv6 fragment header.
pub const FRAGMENT: u8 = 44;
/// The authentication header of IPsec.
pub const AUTH: u8 = 51;
/// The IPv6 destination options header.
pub const DESTINATION_OPTIONS: u8 = 60;

const TTL: u8 = 64;
const IDENTIFICATION: u8 = 7;

/// A fragment's offset in bytes, and whether more follow. `None` is a whole packet.
type Fragment = Option<(u16, bool)>;

/// A packet to be. A TCP one is a SYN.
#[derive(Clone, Debug)]
pub struct Packet {
    header: Header,
    ttl: u8,
    payload: Vec<u8>,
    /// All that follows the IP headers, if it is not to be built.
    body: Option<Vec<u8>>,
    options: Vec<u8>,
    /// Each IPv6 extension header's type, and its bytes after the "next header" one.
    extensions: Vec<(u8, Vec<u8>)>,
}

impl From<Header> for Packet {
    fn from(header: Header) -> Self {
        let (payload, options, extensions) = Default::default();
        Self { header, ttl: TTL, payload, body: None, options, extensions }
    }
}

/// Whether a packet with these fields gets as far as prerouting, and still has them there.
pub fn is_deliverable(header: &Header) -> bool {
    let (IpAddr::V6(source), IpAddr::V6(destination)) = (header.saddr, header.daddr) else {
        return true;
    };
    let scope = destination.segments()[0] & 0xf;
    !(source.is_multicast()
        || source.is_loopback()
        || destination.is_loopback()
        || destination.is_multicast() && scope < 2
        || [HOP_BY_HOP, ROUTING, FRAGMENT, DESTINATION_OPTIONS].contains(&header.proto))
}

impl Packet {
    /// A packet between endpoints such as `192.0.2.1:80` and `[2001:db8::1]:80`.
    pub fn new(proto: u8, from: &str, to: &str) -> Self {
        let [from, to] = [from, to].map(|text| text.parse::<SocketAddr>().unwrap());
        Header { saddr: from.ip(), daddr: to.ip(), sport: from.port(), dport: to.port(), proto }
            .into()
    }

    /// Sets what follows the transport header.
    pub fn payload(self, payload: impl Into<Vec<u8>>) -> Self {
        Self { payload: payload.into(), ..self }
    }

    /// Sets the transport header and the payload together, to any bytes.
    pub fn body(self, body: Vec<u8>) -> Self {
        Self { body: Some(body), ..self }
    }

    /// Sets the time to live or hop limit.
    pub fn ttl(self, ttl: u8) -> Self {
        Self { ttl, ..self }
    }

    /// Adds `size` bytes of IPv4 options that do nothing: a multiple of 4, up to 40.
    pub fn options(self, size: usize) -> Self {
        Self { options: vec![1; size], ..self }
    }

    /// Appends an IPv6 extension header of `size` bytes, a multiple of 8, that does nothing.
    pub fn extension(mut self, kind: u8, size: usize) -> Self {
        let mut body = vec![0; size - 1];
        body[0] = if kind == AUTH { size / 4 - 2 } else { size / 8 - 1 }.try_into().unwrap();
        if kind != ROUTING {
            // Linux refuses long padding, but skips options of this experimental type.
            body[1..].chunks_mut(2).for_each(|option| option[0] = 0x1e);
        }
        self.extensions.push((kind, body));
        self
    }

    /// Makes the last extension header claim `size` bytes, whatever it has.
    pub fn claiming(mut self, size: usize) -> Self {
        self.extensions.last_mut().unwrap().1[0] = (size / 8 - 1).try_into().unwrap();
        self
    }

    /// The whole packet.
    pub fn bytes(&self) -> Vec<u8> {
        self.wrap(&self.transport(), None)
    }

    /// The packet as fragments that carry `size` bytes each, a multiple of 8.
    pub fn fragments(&self, size: usize) -> Vec<Vec<u8>> {
        let transport = self.transport();
        let pieces = transport.chunks(size).zip((0..).step_by(size));
        pieces
            .map(|(piece, at)| self.wrap(piece, Some((at as u16, at + size < transport.len()))))
            .collect()
    }

    /// The transport header and the payload.
    fn transport(&self) -> Vec<u8> {
        if let Some(body) = &self.body {
            return body.clone();
        }
        let Header { saddr, daddr, sport, dport, proto } = self.header;
        let (ip, ip_size) = match (saddr, daddr) {
            (IpAddr::V4(s), IpAddr::V4(d)) => {
                (PacketBuilder::ipv4(s.octets(), d.octets(), TTL), 20)
            }
            (IpAddr::V6(s), IpAddr::V6(d)) => {
                (PacketBuilder::ipv6(s.octets(), d.octets(), TTL), 40)
            }
            _ => panic!("{saddr} and {daddr} are of different families"),
        };
        let mut bytes = Vec::new();
        match proto {
            TCP => ip.tcp(sport, dport, 1, 1024).syn().write(&mut bytes, &self.payload).unwrap(),
            UDP => ip.udp(sport, dport).write(&mut bytes, &self.payload).unwrap(),
            _ => {
                return [&sport.to_be_bytes()[..], &dport.to_be_bytes(), &[0; 16], &self.payload]
                    .concat()
            }
        }
        bytes.split_off(ip_size)
    }

    /// Puts IP headers before `body`.
    fn wrap(&self, body: &[u8], fragment: Fragment) -> Vec<u8> {
        let headers = match (self.header.saddr, self.header.daddr) {
            (IpAddr::V4(s), IpAddr::V4(d)) => {
                self.ipv4(s.octets(), d.octets(), body.len(), fragment)
            }
            (IpAddr::V6(s), IpAddr::V6(d)) => {
                self.ipv6(s.octets(), d.octets(), body.len(), fragment)
            }
            _ => unreachable!("`transport` has checked the families"),
        };
        [&headers, body].concat()
    }

    fn ipv4(&self, from: [u8; 4], to: [u8; 4], size: usize, fragment: Fragment) -> Vec<u8> {
        let (offset, more) = fragment.unwrap_or_default();
        let mut ip = Ipv4Header::new(0, self.ttl, self.header.proto.into(), from, to).unwrap();
        ip.options = self.options[..].try_into().unwrap();
        ip.set_payload_len(size).unwrap();
        ip.identification = IDENTIFICATION.into();
        ip.dont_fragment = false;
        ip.more_fragments = more;
        ip.fragment_offset = IpFragOffset::try_new(offset / 8).unwrap();
        ip.header_checksum = ip.calc_header_checksum();
        ip.to_bytes().to_vec()
    }

    fn ipv6(&self, from: [u8; 16], to: [u8; 16], size: usize, fragment: Fragment) -> Vec<u8> {
        let fragment = fragment.map(|(offset, more)| {
            let [high, low] = (offset | u16::from(more)).to_be_bytes();
            (FRAGMENT, vec![0, high, low, 0, 0, 0, IDENTIFICATION])
        });
        // Each header names the next, so the chain is built from its end.
        let (mut next, mut chain) = (self.header.proto, Vec::new());
        for (kind, body) in self.extensions.iter().chain(&fragment).rev() {
            chain = [&[next], &body[..], &chain].concat();
            next = *kind;
        }
        let ip = Ipv6Header {
            payload_length: (chain.len() + size).try_into().unwrap(),
            next_header: next.into(),
            hop_limit: self.ttl,
            source: from,
            destination: to,
            ..Default::default()
        };
        [&ip.to_bytes()[..], &chain].concat()
    }
}
