//! The interfaces of this network namespace, for simulating its own traffic.

use std::net::IpAddr;

use nix::ifaddrs::getifaddrs;
use nix::sys::socket::SockaddrStorage;
use tsfw_input::address::Network;
use tsfw_model::{Family, Field, Range};

use super::packet::{Direction, Packet};

/// An address of an interface.
struct Address {
    interface: String,
    address: IpAddr,
    mask: u128,
}

/// The addresses of this host.
#[derive(Default)]
pub struct Interfaces {
    addresses: Vec<Address>,
    /// More that the user says it has, on whatever interface.
    pub stated: Vec<Network>,
}

fn ip(socket: SockaddrStorage) -> Option<IpAddr> {
    let v4 = socket.as_sockaddr_in().map(|socket| socket.ip().into());
    v4.or_else(|| socket.as_sockaddr_in6().map(|socket| socket.ip().into()))
}

/// An address as a number, whichever its family.
pub fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Interfaces {
    /// Asks the kernel. Where it does not say, there are none.
    pub fn read() -> Self {
        let addresses = getifaddrs().into_iter().flatten().filter_map(|entry| {
            // An IPv4 address may be labelled `eth0:1`.
            let interface = entry.interface_name.split(':').next()?.into();
            Some(Address {
                interface,
                address: ip(entry.address?)?,
                mask: bits(ip(entry.netmask?)?),
            })
        });
        Self { addresses: addresses.collect(), stated: Vec::new() }
    }

    /// The interface that has `address`.
    pub fn holding(&self, address: IpAddr) -> Option<&str> {
        self.addresses.iter().find(|own| own.address == address).map(|own| &*own.interface)
    }

    /// Whether `address` is known to be this host's.
    pub fn is_own(&self, address: IpAddr) -> bool {
        let holds = |network: &Network| {
            (network.family == Family::V4) == address.is_ipv4()
                && network.range.contains(bits(address))
        };
        address.is_loopback() || self.holding(address).is_some() || self.stated.iter().any(holds)
    }

    /// The first address in the family of `like` that the interface with this `name` has.
    pub(crate) fn address_on(&self, name: u128, like: IpAddr) -> Option<IpAddr> {
        let is_link_local = |it| matches!(it, IpAddr::V6(it) if it.is_unicast_link_local());
        let suits = |own: &&Address| {
            Range::interface(&own.interface, false).is_some_and(|names| names.contains(name))
                && own.address.is_ipv4() == like.is_ipv4()
                && is_link_local(own.address) == is_link_local(like)
        };
        self.addresses.iter().find(suits).map(|own| own.address)
    }

    /// The interface by which `peer` talks to `own`: that of its subnet, or else that of `own`.
    fn towards(&self, peer: IpAddr, own: IpAddr) -> Option<&str> {
        if self.holding(peer).is_some() {
            return Some("lo");
        }
        let subnets = self.addresses.iter().filter(|Address { address, mask, .. }| {
            address.is_ipv4() == peer.is_ipv4() && (bits(*address) ^ bits(peer)) & mask == 0
        });
        let nearest = subnets.max_by_key(|subnet| (subnet.mask, subnet.address == own));
        nearest.map(|subnet| &*subnet.interface).or(self.holding(own).filter(|&name| name != "lo"))
    }

    /// Guesses the interfaces that `packet` leaves open.
    pub fn place(&self, packet: &mut Packet) {
        let Some([source, destination]) = packet.ends() else { return };
        if let Some(name) =
            self.towards(source, destination).filter(|_| packet.direction != Direction::Output)
        {
            packet.assume_interface(Field::Iif, name);
        }
        self.place_output(packet);
    }

    /// Guesses its output interface, which changes with its destination.
    pub(crate) fn place_output(&self, packet: &mut Packet) {
        let Some([source, destination]) = packet.ends() else { return };
        if let Some(name) =
            self.towards(destination, source).filter(|_| packet.direction != Direction::Input)
        {
            packet.assume_interface(Field::Oif, name);
        }
    }
}
