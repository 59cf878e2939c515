//! Three hosts in a row, and real connections between them.
//!
//! ```text
//! client          gateway           server
//!   eth0 ------ lan     wan ------- eth0
//! 10.0.1.2    10.0.1.1  10.0.2.1    10.0.2.2
//! fd00:1::2   fd00:1::1 fd00:2::1   fd00:2::2
//! ```

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv6Addr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use nix::sys::socket::{socket, AddressFamily, SockFlag, SockProtocol, SockType};

use crate::host::Host;
use crate::prefix::Family;

/// A veth pair delivers before the sender's call returns, so this is ample.
const PATIENCE: Duration = Duration::from_millis(300);
const GREETING: &[u8; 5] = b"hello";

/// Something to try to reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// A connection to this port, carrying data.
    Tcp(u16),
    /// A datagram to this port, and its answer.
    Udp(u16),
    /// An echo request, and its reply.
    Ping,
}

/// What came of trying.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// The exchange went through, both ways.
    Passed,
    /// Nothing came back, or the sender's own firewall kept the packet in.
    Dropped,
    /// A reset or an ICMP error came back.
    Rejected,
}

/// A host with its address in each family.
pub struct Node {
    host: Host,
    subnet: u8,
    number: u8,
}

impl std::ops::Deref for Node {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.host
    }
}

fn address(family: Family, subnet: u8, number: u8) -> IpAddr {
    let v6 = Ipv6Addr::new(0xfd00, subnet.into(), 0, 0, 0, 0, 0, number.into());
    family.pick([10, 0, subnet, number].into(), v6.into())
}

impl Node {
    /// Its address. The gateway's is the one that faces the client.
    pub fn address(&self, family: Family) -> IpAddr {
        address(family, self.subnet, self.number)
    }

    /// Tries `service` on `target`, which listens for the occasion.
    pub fn reach(&self, target: &Node, family: Family, service: Service) -> Reach {
        self.reach_at(target, target.address(family), service)
    }

    /// The same, at any `address` that leads to `target`.
    pub fn reach_at(&self, target: &Node, address: IpAddr, service: Service) -> Reach {
        let Err(error) = self.enter(|| match service {
            Service::Tcp(port) => tcp(target, address, port),
            Service::Udp(port) => udp(target, address, port),
            Service::Ping => ping(address),
        }) else {
            return Reach::Passed;
        };
        use ErrorKind::*;
        match error.kind() {
            TimedOut | WouldBlock => Reach::Dropped,
            _ if error.raw_os_error() == Some(nix::libc::EPERM) => Reach::Dropped,
            ConnectionRefused | ConnectionReset | HostUnreachable | PermissionDenied => {
                Reach::Rejected
            }
            _ => panic!("{service:?} to {address}: {error}"),
        }
    }
}

fn tcp(target: &Host, address: IpAddr, port: u16) -> io::Result<()> {
    let listener = target.enter(|| TcpListener::bind((address, port)))?;
    // A handshake whose last packet was dropped must not hang the test.
    let patience = nix::sys::time::TimeVal::new(0, PATIENCE.as_micros() as _);
    nix::sys::socket::setsockopt(&listener, nix::sys::socket::sockopt::ReceiveTimeout, &patience)?;
    let mut near = TcpStream::connect_timeout(&(address, port).into(), PATIENCE)?;
    near.write_all(GREETING)?;
    let (mut far, _) = listener.accept()?;
    far.set_read_timeout(Some(PATIENCE))?;
    far.read_exact(&mut [0; GREETING.len()])
}

/// A datagram socket that talks to one peer.
fn connected(address: IpAddr, port: u16, protocol: SockProtocol) -> io::Result<UdpSocket> {
    let domain = Family::of(address).pick(AddressFamily::Inet, AddressFamily::Inet6);
    let near =
        UdpSocket::from(socket(domain, SockType::Datagram, SockFlag::SOCK_CLOEXEC, protocol)?);
    near.set_read_timeout(Some(PATIENCE))?;
    near.connect((address, port))?;
    Ok(near)
}

fn udp(target: &Host, address: IpAddr, port: u16) -> io::Result<()> {
    let far = target.enter(|| UdpSocket::bind((address, port)))?;
    far.set_read_timeout(Some(PATIENCE))?;
    let near = connected(address, port, SockProtocol::Udp)?;
    near.send(GREETING)?;
    // If nothing arrives, the sender's socket tells a drop from a rejection.
    if let Ok((_, sender)) = far.recv_from(&mut [0; 16]) {
        far.send_to(GREETING, sender)?;
    } else {
        near.set_nonblocking(true)?;
    }
    near.recv(&mut [0; 16]).map(drop)
}

fn ping(address: IpAddr) -> io::Result<()> {
    let (protocol, request) =
        Family::of(address).pick((SockProtocol::Icmp, 8), (SockProtocol::IcmpV6, 128));
    let near = connected(address, 0, protocol)?;
    near.send(&[request, 0, 0, 0, 0, 0, 0, 1])?;
    near.recv(&mut [0; 16]).map(drop)
}

/// A client and a server, with a gateway that forwards between them.
pub struct Network {
    /// On the gateway's `lan`.
    pub client: Node,
    /// In the middle.
    pub gateway: Node,
    /// On the gateway's `wan`.
    pub server: Node,
}

impl Network {
    /// Builds the network around `gateway`. Neighbours are fixed, so only the test sends unicast.
    pub fn around(gateway: Host) -> Self {
        gateway.sysctl("ipv4/ip_forward", "1");
        gateway.sysctl("ipv6/conf/all/forwarding", "1");
        let gateway = Node { host: gateway, subnet: 1, number: 1 };
        let (client, server) = (attach(&gateway, "lan", 1), attach(&gateway, "wan", 2));
        for family in Family::ALL {
            // A new link takes a moment to carry packets.
            let up = (0..20).any(|_| client.reach(&server, family, Service::Ping) == Reach::Passed);
            assert!(up, "the test network carries no {family:?}");
        }
        Self { client, gateway, server }
    }
}

/// The `ip` commands for end `number` (1 or 2) of a link.
fn link_end(device: &str, subnet: u8, number: u8) -> String {
    let mac = |number| format!("02:00:00:00:{subnet:02x}:{number:02x}");
    let mut commands = format!("link set {device} address {} up\n", mac(number));
    for family in Family::ALL {
        let [own, peer] = [number, 3 - number].map(|number| address(family, subnet, number));
        commands += &format!("address add {own}/{} dev {device}\n", family.pick("24", "64 nodad"));
        commands += &format!("neighbour add {peer} lladdr {} dev {device}\n", mac(3 - number));
    }
    commands
}

fn attach(gateway: &Host, device: &str, subnet: u8) -> Node {
    let host = gateway.another();
    let veth =
        format!("link add {device} type veth peer name eth0 netns {}", host.namespace_path());
    gateway.ip(&format!("{veth}\n{}", link_end(device, subnet, 1)));
    let routes =
        Family::ALL.map(|family| format!("route add default via {}", address(family, subnet, 1)));
    host.ip(&(link_end("eth0", subnet, 2) + &routes.join("\n")));
    Node { host, subnet, number: 2 }
}
