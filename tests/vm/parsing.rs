//! Ports are found wherever they lie, and never seen where there are none.

use tsfw_kit::classbench::UDP;
use tsfw_kit::host::Host;
use tsfw_kit::nft;
use tsfw_kit::packet::{Packet, AUTH, DESTINATION_OPTIONS, HOP_BY_HOP, ROUTING};
use tsfw_kit::prefix::Family;
use tsfw_kit::tun::{Tun, SPLIT_MINIMUM};

use crate::twins::{raw_table, Twins};

/// A host that sorts UDP into port 53, other ports, and no port.
struct Sorter {
    host: Host,
    tun: Tun,
}

impl Sorter {
    fn new() -> Self {
        let host = Host::new();
        let rules = "udp dport 53 drop\nudp dport != 53 drop\nmeta l4proto udp drop";
        host.load(nft::chain("prerouting", "drop", rules));
        Self { tun: Tun::new(&host), host }
    }

    /// Sends a packet to port 53 and two to port 54, each in every one of `forms`.
    #[track_caller]
    fn finds_ports<T>(&self, family: Family, forms: &[T], send: impl Fn(&Tun, Packet, &T)) {
        let before = self.host.packets();
        for form in forms {
            for port in [53, 54, 54] {
                send(&self.tun, datagram(family, port), form);
            }
        }
        let count = forms.len() as u64;
        assert_eq!(self.host.packets(), [before[0] + count, before[1] + 2 * count, 0]);
    }
}

fn datagram(family: Family, port: u16) -> Packet {
    let (from, to) = family.pick(("192.0.2.1", "192.0.2.2"), ("[2001:db8::1]", "[2001:db8::2]"));
    Packet::new(UDP, &format!("{from}:4000"), &format!("{to}:{port}"))
}

#[test]
fn behind_ipv4_options() {
    Sorter::new().finds_ports(Family::V4, &[0, 4, 20, 40], |tun, packet, &size| {
        tun.send(&packet.options(size).bytes());
    });
}

#[test]
fn behind_ipv6_extension_headers() {
    let chains: [&[(u8, usize)]; 5] = [
        &[(HOP_BY_HOP, 8)],
        &[(ROUTING, 24)],
        &[(DESTINATION_OPTIONS, 2048)],
        &[(HOP_BY_HOP, 8), (DESTINATION_OPTIONS, 16), (ROUTING, 8), (DESTINATION_OPTIONS, 8)],
        &[(DESTINATION_OPTIONS, 8); 200],
    ];
    Sorter::new().finds_ports(Family::V6, &chains, |tun, packet, chain| {
        tun.send(
            &chain
                .iter()
                .fold(packet, |packet, &(kind, size)| packet.extension(kind, size))
                .bytes(),
        );
    });
}

#[test]
fn in_non_linear_packets_split_at_every_byte() {
    let sorter = Sorter::new();
    let heads: Vec<_> = (20..80).collect();
    for family in Family::ALL {
        sorter.finds_ports(family, &heads, |tun, packet, &head| {
            let packet = packet.options(8).extension(DESTINATION_OPTIONS, 16);
            tun.send_split(&packet.payload([0; SPLIT_MINIMUM]).bytes(), head);
        });
    }
}

#[test]
fn a_later_fragment_has_no_ports() {
    for family in Family::ALL {
        let Sorter { host, tun } = Sorter::new();
        // Read as a header, the second fragment would go to port 53 and the third to port 54.
        let payload = [[0, 53].repeat(12), [0, 54].repeat(8)].concat();
        let fragments = datagram(family, 53).payload(payload).fragments(16);
        assert_eq!(fragments.len(), 3);
        fragments.iter().for_each(|fragment| tun.send(fragment));
        assert_eq!(host.packets(), [1, 0, 2], "{family:?}");
    }
}

#[test]
fn nftables_rules_find_the_headers_behind_an_authentication_header() {
    let conditions = [
        "rt type 0",
        "rt hdrlength 2",
        "exthdr rt exists",
        "exthdr rt missing",
        "exthdr frag exists",
        "exthdr frag missing",
        "meta l4proto ah",
        "meta l4proto udp",
    ];
    let rules = conditions.map(|condition| format!("{condition} counter\n")).concat();
    let twins = Twins::nft(&nft::chain("prerouting", "drop", &rules));
    let chains: [&[(u8, usize)]; 5] = [
        &[(AUTH, 24), (ROUTING, 24)],
        &[(DESTINATION_OPTIONS, 8), (AUTH, 16), (AUTH, 24), (ROUTING, 8)],
        &[(ROUTING, 8), (AUTH, 24), (ROUTING, 24)],
        &[(AUTH, 24)],
        &[(ROUTING, 24)],
    ];
    for chain in chains {
        let plain = datagram(Family::V6, 53).payload([0; 24]);
        let packet = chain.iter().fold(plain, |packet, &(kind, size)| packet.extension(kind, size));
        twins.send(&packet.bytes());
        packet.fragments(16).iter().for_each(|fragment| twins.send(fragment));
    }
    twins.assert_agree();
}

#[test]
fn an_extension_header_that_overruns_the_packet_leads_to_no_protocol() {
    let nft = nft::chain("prerouting", "drop", "counter\nmeta l4proto udp counter\ncounter");
    let dump = raw_table(&["", "-p udp", ""]);
    // ip6tables drops such a packet at `-p`, where nftables goes on with the next rule.
    for (twins, last) in [(Twins::nft(&nft), 5), (Twins::iptables(Family::V6, &dump), 2)] {
        // The header has 8 bytes, and 8 more follow it.
        let packet = datagram(Family::V6, 53).extension(DESTINATION_OPTIONS, 8);
        for size in [8, 16, 24, 64, 2048] {
            twins.send(&packet.clone().claiming(size).bytes());
        }
        assert_eq!(twins.agreed(), [5, 2, last]);
    }
}

#[test]
fn an_ipv4_rule_about_connections_has_ipv6_reassembled_too() {
    let twins = Twins::nft(
        "table inet t {
            chain a { type filter hook prerouting priority 0; ip saddr 192.0.2.9 ct state new counter; }
            chain b { type filter hook prerouting priority 1; udp dport 53 counter drop; counter; }
        }",
    );
    let fragments = datagram(Family::V6, 53).payload([0; 40]).fragments(16);
    fragments.iter().for_each(|fragment| twins.send(fragment));
    assert_eq!(twins.agreed(), [0, 1, 0]);
}
