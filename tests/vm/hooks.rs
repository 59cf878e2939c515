//! Real connections pass or not as the rules say, at every hook and in both families.

use tsfw_kit::connection::Connection;
use tsfw_kit::host::Host;
use tsfw_kit::network::Reach::{Dropped, Passed};
use tsfw_kit::network::Service::{Ping, Tcp, Udp};
use tsfw_kit::network::{Network, Node, Reach, Service};
use tsfw_kit::prefix::Family;
use tsfw_kit::{files, nft, samples};

use crate::twins::Twins;

/// How a connection's first packet meets the gateway.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    In,
    Through,
    Out,
}

impl Way {
    fn ends(self, net: &Network) -> (&Node, &Node) {
        match self {
            Self::In => (&net.client, &net.gateway),
            Self::Through => (&net.client, &net.server),
            Self::Out => (&net.gateway, &net.server),
        }
    }
}

#[track_caller]
fn expect((from, to): (&Node, &Node), services: &[Service], reach: Reach) {
    for family in Family::ALL {
        for &service in services {
            let (source, target) = (from.address(family), to.address(family));
            assert_eq!(from.reach(to, family, service), reach, "{service:?}, {source} to {target}");
        }
    }
}

/// Drop rules at `hook` stop what they name on the `ways` that cross it, and nothing else.
fn drops_at(hook: &str, ways: &[Way]) {
    let net = Network::around(Host::new());
    let rules = "udp dport 69 drop
        icmp type echo-request drop
        icmpv6 type echo-request drop
        tcp dport 20-23 drop";
    net.gateway.load(nft::chain(hook, "accept", rules));
    for way in [Way::In, Way::Through, Way::Out] {
        let named = if ways.contains(&way) { Dropped } else { Passed };
        expect(way.ends(&net), &[Tcp(23), Udp(69), Ping], named);
        expect(way.ends(&net), &[Tcp(24), Tcp(69), Udp(23)], Passed);
    }
    let (packets, crossings) = (net.gateway.packets(), ways.len() as u64);
    assert_eq!(packets[..3], [2 * crossings, crossings, crossings]);
    assert!(packets[3] >= 2 * crossings, "a SYN may be sent again, but each counts");
}

/// With a policy of drop at `hook`, only what is accepted gets by.
fn accepts_at(hook: &str, way: Way) {
    let net = Network::around(Host::new());
    let rules = "tcp dport { 22, 443 } accept
        tcp sport { 22, 443 } accept
        udp dport 53 accept
        udp sport 53 accept
        icmp type { echo-request, echo-reply } accept
        icmpv6 type { echo-request, echo-reply } accept";
    net.gateway.load(nft::chain(hook, "drop", rules));
    expect(way.ends(&net), &[Tcp(22), Tcp(443), Udp(53), Ping], Passed);
    expect(way.ends(&net), &[Tcp(53), Udp(22)], Dropped);
}

#[test]
fn prerouting() {
    drops_at("prerouting", &[Way::In, Way::Through]);
}

#[test]
fn input() {
    drops_at("input", &[Way::In]);
    accepts_at("input", Way::In);
}

#[test]
fn forward() {
    drops_at("forward", &[Way::Through]);
    accepts_at("forward", Way::Through);
}

#[test]
fn output() {
    drops_at("output", &[Way::Out]);
    accepts_at("output", Way::Out);
}

#[test]
fn postrouting() {
    drops_at("postrouting", &[Way::Through, Way::Out]);
}

#[test]
fn a_table_keeps_to_its_family() {
    let net = Network::around(Host::new());
    for (table, v4, v6) in [("ip", Dropped, Passed), ("ip6", Passed, Dropped)] {
        net.gateway.load(nft::chain("input", "drop", "").replace("inet", table));
        assert_eq!(
            Family::ALL.map(|family| net.client.reach(&net.gateway, family, Ping)),
            [v4, v6]
        );
    }
}

#[test]
fn of_base_chains_with_one_priority_the_later_runs_first() {
    let chain =
        |name, rule| format!("chain {name} {{ type filter hook prerouting priority 0; {rule}; }}");
    let [a, b, c] = [chain("a", "counter drop"), chain("b", "counter drop"), chain("c", "counter")];
    let twins = Twins::nft(&format!("table inet t {{\n{a}\n{b}\n}}\ntable ip u {{\n{c}\n}}\n"));
    twins.send(&samples::packets()[0]);
    assert_eq!(twins.agreed(), [0, 1, 1]);
    let explained = twins.ours.sh("tsctl explain --json --packet 'udp 192.0.2.1:1 > 192.0.2.2:2'");
    assert_eq!(explained.json::<serde_json::Value>()["rule"]["line"], 3);
}

#[test]
fn addresses_and_interfaces_tell_directions_apart() {
    let net = Network::around(Host::new());
    let rules = r#"iifname "wan" udp dport 1 drop
        oifname "wan" udp dport 2 drop
        ip saddr 10.0.2.0/24 udp dport 3 drop
        ip6 daddr fd00:1::/64 udp dport 3 drop"#;
    net.gateway.load(nft::chain("forward", "accept", rules));
    let (outward, inward) = ((&net.client, &net.server), (&net.server, &net.client));
    expect(outward, &[Udp(1), Udp(3)], Passed);
    expect(outward, &[Udp(2)], Dropped);
    expect(inward, &[Udp(1), Udp(3)], Dropped);
    expect(inward, &[Udp(2)], Passed);
}

#[test]
fn the_gateway_example_does_what_it_says() {
    let net = Network::around(Host::new());
    net.gateway.load(files::read(&files::root().join("examples/gateway.nft")).unwrap());
    expect((&net.client, &net.server), &[Tcp(443), Udp(53), Ping], Passed);
    expect((&net.client, &net.server), &[Tcp(25)], Dropped);
    expect((&net.server, &net.client), &[Tcp(443), Ping], Dropped);
    expect((&net.client, &net.gateway), &[Tcp(22)], Passed);
    expect((&net.server, &net.gateway), &[Tcp(22)], Dropped);
    expect((&net.gateway, &net.server), &[Tcp(25)], Passed);
    let call = Connection::open(&net.client, (net.server.address(Family::V4), 80), &net.server, 80);
    assert_eq!(call.source().to_string(), "10.0.2.1");
}

#[test]
fn the_server_example_does_what_it_says() {
    let net = Network::around(Host::new());
    net.gateway.load(files::read(&files::root().join("examples/server.nft")).unwrap());
    expect((&net.client, &net.gateway), &[Tcp(443), Ping], Passed);
    expect((&net.client, &net.gateway), &[Tcp(22), Tcp(40_000), Udp(53)], Dropped);
    expect((&net.gateway, &net.client), &[Tcp(22), Udp(53)], Passed);
    for (set, family) in ["admins4", "admins6"].into_iter().zip(Family::ALL) {
        let admin = net.client.address(family);
        net.gateway.tsctl(&format!("add element inet server {set} {{ {admin} }}")).ok();
    }
    expect((&net.client, &net.gateway), &[Tcp(22)], Passed);
}
