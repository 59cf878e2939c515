// SPDX-License-Identifier: GPL-2.0

//! Lookups in the routing tables, for any addresses.

use super::c;
use super::device::Device;
use super::skb::Packet;
use crate::datapath::packet::Family;

/// What a route is looked up by. An IPv4 address is the top 32 bits, as in the key.
#[derive(Clone, Copy, Default)]
pub(crate) struct Flow<'a> {
    pub(crate) to: u128,
    pub(crate) from: u128,
    /// The start of an IP header, which has the traffic class and the flow label.
    pub(crate) first_word: [u8; 4],
    pub(crate) mark: u32,
    pub(crate) protocol: u8,
    /// Without one, the flow starts on this host.
    pub(crate) input: Option<Device<'a>>,
    pub(crate) output: Option<Device<'a>>,
    /// The tables of the VRF that this interface is in are searched.
    pub(crate) vrf_port: Option<Device<'a>>,
}

impl Flow<'_> {
    fn to_c(self) -> c::tsfw_flow {
        c::tsfw_flow {
            daddr: self.to.to_be_bytes(),
            saddr: self.from.to_be_bytes(),
            first_word: u32::from_ne_bytes(self.first_word),
            mark: self.mark,
            iif: self.input.map_or(c::LOOPBACK_IFINDEX, Device::index) as i32,
            oif: self.output.map_or(0, Device::index) as i32,
            vrf_port: Device::as_ptr(self.vrf_port),
            proto: self.protocol,
        }
    }
}

/// What a lookup has found.
pub(crate) struct Route<'a> {
    pub(crate) device: Option<Device<'a>>,
    /// Whether any of its paths leads through the interface that was asked about.
    pub(crate) uses_interface: bool,
    /// One of the kernel's `RTN_*` types.
    pub(crate) kind: u32,
}

/// The kernel's `IPV6_ADDR_*` bits for `address`.
pub(crate) fn ipv6_class(address: u128) -> u32 {
    // SAFETY: The array has 16 bytes.
    unsafe { c::tsfw_ipv6_addr_type(address.to_be_bytes().as_ptr()) as u32 }
}

impl<'a> Packet<'a> {
    /// The route for `flow`, which is of the packet's family. An `interface` may be asked about.
    pub(crate) fn route(&self, flow: Flow<'a>, interface: Option<Device<'a>>) -> Option<Route<'a>> {
        let (net, query, interface) = (self.net(), &flow.to_c(), Device::as_ptr(interface));
        // SAFETY: The packet, the namespace and the devices are valid under RCU.
        let route = unsafe {
            match self.family() {
                Family::V4 => c::tsfw_fib_lookup(net, query, interface),
                Family::V6 => {
                    c::tsfw_ip6_route_lookup(net, query, interface, self.skb(), ipv6_flags(flow))
                }
            }
        };
        // SAFETY: The device is null, or valid for as long as the hook holds RCU.
        let device = unsafe { Device::new(route.dev) };
        let found = Route { device, uses_interface: route.uses_dev, kind: route.type_.into() };
        (route.error == 0).then_some(found)
    }

    /// The `RTN_*` type of the route that this host would send an IPv6 `flow` by.
    pub(crate) fn ipv6_route_type(&self, flow: Flow<'a>) -> u32 {
        // SAFETY: The namespace and the devices are valid under RCU.
        let route = unsafe { c::tsfw_ip6_route_output(self.net(), &flow.to_c()) };
        match route.error.unsigned_abs() {
            0 => route.type_.into(),
            c::EINVAL => c::RTN_BLACKHOLE,
            c::EACCES => c::RTN_PROHIBIT,
            c::EAGAIN => c::RTN_THROW,
            _ => c::RTN_UNREACHABLE,
        }
    }

    /// The `RTN_*` type of an IPv4 `address`, which is local only if it is that of `interface`.
    pub(crate) fn ipv4_type_on(&self, interface: Option<Device<'a>>, address: u128) -> u32 {
        let address = ((address >> 96) as u32).to_be();
        // SAFETY: The namespace is valid under RCU, and so is the device unless it is null.
        unsafe { c::inet_dev_addr_type(self.net(), Device::as_ptr(interface), address) }
    }

    pub(crate) fn has_ipv6_address(&self, interface: Device<'a>, address: u128) -> bool {
        let (address, interface) = (address.to_be_bytes(), Device::as_ptr(Some(interface)));
        // SAFETY: The namespace and the device are valid under RCU, and the array has 16 bytes.
        unsafe { c::tsfw_ipv6_chk_addr(self.net(), address.as_ptr(), interface) }
    }

    /// The interface that it was last handed to or taken from.
    pub(crate) fn device(&self) -> Option<Device<'a>> {
        // SAFETY: `skb` is valid by the invariant, and its device is null or valid under RCU.
        unsafe { Device::new(c::tsfw_skb_dev(self.skb()).cast_mut()) }
    }

    /// The index of the interface that its socket has been receiving from, if it has a socket.
    pub(crate) fn socket_interface(&self) -> Option<u32> {
        // SAFETY: `skb` is valid by the invariant.
        unsafe { c::tsfw_skb_socket_ifindex(self.skb()) }.try_into().ok()
    }
}

fn ipv6_flags(flow: Flow<'_>) -> i32 {
    let flag = |address, class, flag| if ipv6_class(address) & class == 0 { 0 } else { flag };
    (flag(flow.to, c::IPV6_ADDR_LINKLOCAL, c::RT6_LOOKUP_F_IFACE)
        | flag(flow.from, c::IPV6_ADDR_UNICAST, c::RT6_LOOKUP_F_HAS_SADDR)) as i32
}
