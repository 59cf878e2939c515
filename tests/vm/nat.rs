//! NAT, re-routing and queues, on real connections.

use std::net::IpAddr;

use tsfw_kit::classbench::UDP;
use tsfw_kit::connection::Connection;
use tsfw_kit::host::Host;
use tsfw_kit::network::Reach::{Dropped, Passed};
use tsfw_kit::network::{Network, Service};
use tsfw_kit::nft;
use tsfw_kit::packet::Packet;
use tsfw_kit::prefix::Family;
use tsfw_kit::queue::Queue;
use tsfw_kit::tun::Tun;

const GATEWAY: &str = r#"table inet gateway {
    chain prerouting {
        type nat hook prerouting priority dstnat;
        iifname "wan" tcp dport 8080 dnat ip to 10.0.1.2:80
        iifname "wan" tcp dport 8080 dnat ip6 to [fd00:1::2]:80
        iifname "lan" tcp dport 3128 redirect to :3129
    }
    chain postrouting {
        type nat hook postrouting priority srcnat;
        oifname "wan" masquerade
    }
}"#;

/// The address of the gateway's `wan`.
fn outside(family: Family) -> IpAddr {
    family.pick("10.0.2.1", "fd00:2::1").parse().unwrap()
}

#[test]
fn a_gateway_masquerades_forwards_a_port_and_redirects() {
    let Network { client, gateway, server } = Network::around(Host::new());
    gateway.load(GATEWAY);
    for family in Family::ALL {
        let out = Connection::open(&client, (server.address(family), 80), &server, 80);
        assert_eq!(out.source(), outside(family));
        let inward = Connection::open(&server, (outside(family), 8080), &client, 80);
        assert_eq!(inward.source(), server.address(family));
        let caught = Connection::open(&client, (server.address(family), 3128), &gateway, 3129);
        assert_eq!(caught.source(), client.address(family));
    }
    // Only the first packet of a connection meets a NAT chain.
    assert_eq!(gateway.packets(), [1, 1, 2, 2]);
    assert_eq!(gateway.sh("nft list ruleset").ok(), "");
}

#[test]
fn translated_connections_outlive_reloads_changes_and_rollbacks() {
    let Network { client, gateway, server } = Network::around(Host::new());
    gateway.load(GATEWAY);
    let open = || Connection::open(&client, (server.address(Family::V4), 80), &server, 80);
    let old = open();
    gateway.ip("address add 10.0.2.9/24 dev wan");
    server.ip("neighbour add 10.0.2.9 lladdr 02:00:00:00:02:01 dev eth0");
    let moved = GATEWAY.replace("masquerade", "snat ip to 10.0.2.9");
    gateway.dir.write("moved", moved.replace("srcnat", "srcnat + 1"));
    for (command, source) in [
        ("load moved", "10.0.2.9"),
        ("rollback", "10.0.2.1"),
        ("insert rule inet gateway postrouting tcp dport 80 accept", "10.0.1.2"),
    ] {
        gateway.tsctl(command).ok();
        old.assert_carries_data();
        assert_eq!(open().source().to_string(), source, "after {command}");
    }
}

#[test]
fn a_source_port_comes_from_the_range_that_the_rule_gives() {
    let Network { client, gateway, server } = Network::around(Host::new());
    gateway.load(GATEWAY.replace("masquerade", "meta l4proto tcp masquerade to :7000-7001"));
    let open = |_| Connection::open(&client, (server.address(Family::V4), 80), &server, 80);
    let mut ports = [0; 2].map(open).each_ref().map(|it| it.far.peer_addr().unwrap().port());
    ports.sort_unstable();
    assert_eq!(ports, [7000, 7001]);
}

#[test]
fn nat_of_tsfw_and_of_nft_take_turns_by_priority() {
    let Network { client, gateway, server } = Network::around(Host::new());
    let theirs = "table ip docker { chain c { type nat hook prerouting priority dstnat - 1; \
                  tcp dport { 8080, 9090 } dnat to 10.0.1.2:90; }; }";
    gateway.sh(&format!("nft '{theirs}'")).ok();
    gateway.load(GATEWAY);
    for port in [8080, 9090] {
        Connection::open(&server, (outside(Family::V4), port), &client, 90);
    }
    let out = Connection::open(&client, (server.address(Family::V4), 80), &server, 80);
    assert_eq!(out.source(), outside(Family::V4));
    assert_eq!(gateway.packets(), [0, 0, 0, 1]);
}

#[test]
fn a_route_chain_sends_marked_packets_another_way_and_may_drop() {
    let net = Network::around(Host::new());
    // Marked packets for the server leave towards the client, and are lost there.
    for (family, flag) in Family::ALL.into_iter().zip(["-4", "-6"]) {
        let client = net.client.address(family);
        let commands =
            [format!("route add default via {client} table 7"), "rule add fwmark 7 table 7".into()];
        commands
            .iter()
            .for_each(|command| _ = net.gateway.sh(&format!("ip {flag} {command}")).ok());
    }
    let rules = "udp dport 7 meta mark set 7\nudp dport 8 meta mark set 8\nudp dport 9 drop";
    for (kind, marked) in [("filter", Passed), ("route", Dropped)] {
        net.gateway.load(nft::chain("output", "accept", rules).replace("filter", kind));
        for family in Family::ALL {
            let reach = |port| net.gateway.reach(&net.server, family, Service::Udp(port));
            assert_eq!([7, 8, 9].map(reach), [marked, Passed, Dropped], "{kind}, {family:?}");
        }
    }
}

#[test]
fn a_packet_comes_back_from_a_queue_to_the_next_chain() {
    let host = Host::new();
    let (tun, queue) = (Tun::new(&host), Queue::new(&host, 3));
    host.load(
        "table ip t {
            chain later { type filter hook prerouting priority 0; udp dport 1-3 drop; }
            chain sooner {
                type filter hook prerouting priority 0;
                udp dport 1 queue to 3
                udp dport 2 queue flags bypass to 4
                udp dport 3 queue to 4
            }
        }",
    );
    let send =
        |port: u16| tun.send(&Packet::new(UDP, "10.9.0.1:9", &format!("192.0.2.1:{port}")).bytes());
    send(1);
    assert_eq!(host.packets(), [0, 1, 0, 0]);
    queue.accept(queue.waiting().expect("the packet is queued"));
    assert_eq!(host.packets(), [1, 1, 0, 0]);
    // Nothing listens on the other queue.
    [2, 3].into_iter().for_each(send);
    assert_eq!(host.packets(), [2, 1, 1, 1]);
}
