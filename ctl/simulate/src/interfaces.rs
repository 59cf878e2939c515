//! The interfaces of this network namespace, for simulating its own traffic.

use std::net::IpAddr;

use nix::ifaddrs::getifaddrs;
use nix::sys::socket::SockaddrStorage;
use tsfw_model::Field;

use super::packet::{Direction, Packet};

/// An address of an interface.
struct Address {
    interface: String,
    address: IpAddr,
    mask: u128,
}

/// The addresses of this host.
pub struct Interfaces(Vec<Address>);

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
        Self(addresses.collect())
    }

    /// The interface that has `address`.
    pub fn holding(&self, address: IpAddr) -> Option<&str> {
        self.0.iter().find(|own| own.address == address).map(|own| &*own.interface)
    }

    /// The interface by which `peer` talks to `own`: that of its subnet, or else that of `own`.
    fn towards(&self, peer: IpAddr, own: IpAddr) -> Option<&str> {
        if self.holding(peer).is_some() {
            return Some("lo");
        }
        let subnets = self.0.iter().filter(|Address { address, mask, .. }| {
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
        if let Some(name) =
            self.towards(destination, source).filter(|_| packet.direction != Direction::Input)
        {
            packet.assume_interface(Field::Oif, name);
        }
    }
}
