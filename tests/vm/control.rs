//! Who may change a ruleset, and what loading, showing and flushing do.

use tsfw_kit::host::{Host, ShownRule};
use tsfw_kit::network::Reach::{self, Dropped, Passed};
use tsfw_kit::network::{Network, Service};
use tsfw_kit::nft;
use tsfw_kit::prefix::Family;

const NO_PING: &str = "icmp type echo-request drop";

/// A network whose gateway ignores pings.
fn silent_gateway() -> Network {
    let net = Network::around(Host::new());
    net.gateway.load(nft::chain("input", "accept", NO_PING));
    net
}

fn ping_gateway(net: &Network) -> Reach {
    net.client.reach(&net.gateway, Family::V4, Service::Ping)
}

#[test]
fn show_tells_each_rule_s_source_and_counters() {
    let net = silent_gateway();
    assert_eq!(ping_gateway(&net), Dropped);
    let (file, chain, text) = ("rules".into(), "c".into(), NO_PING.into());
    assert_eq!(
        net.gateway.show().rules,
        [ShownRule { file, line: 4, chain, text, packets: 1, bytes: 28 }]
    );
    assert!(net.gateway.tsctl("show").ok().contains(NO_PING));
    assert!(net.gateway.tsctl("").ok().contains("1 rule"));
}

#[test]
fn load_replaces_and_flush_removes() {
    let net = silent_gateway();
    net.gateway.tsctl("compile rules -o image").ok();
    let first = net.gateway.show().generation;

    net.gateway.load(nft::chain("output", "accept", "udp dport 9 drop"));
    assert!(net.gateway.show().generation > first);
    assert_eq!(ping_gateway(&net), Passed);

    net.gateway.tsctl("load image").ok();
    assert_eq!(ping_gateway(&net), Dropped);

    net.gateway.tsctl("flush").ok();
    assert_eq!(ping_gateway(&net), Passed);
    assert_eq!(net.gateway.show().rules, []);
    net.gateway.tsctl("flush").ok();
}

#[test]
fn a_refused_load_changes_nothing() {
    let net = silent_gateway();
    let gateway = &net.gateway;
    ping_gateway(&net);
    let before = gateway.show();

    gateway.dir.write("good", nft::chain("input", "accept", "accept"));
    gateway.dir.write("bad", nft::chain("input", "accept", "tcp dport 70000 drop"));
    gateway.tsctl("load bad").fails(1, &["bad:4", "70000"]);
    gateway.tsctl("load good --block absent").fails(1, &["absent"]);
    gateway.sh("tsctl compile good -o image; truncate -s 100 image").ok();
    gateway.tsctl("load image").fails(1, &["image"]);

    assert_eq!(gateway.show(), before);
    assert_eq!(ping_gateway(&net), Dropped);
}

#[test]
fn namespaces_are_separate() {
    let net = silent_gateway();
    assert_eq!(net.client.show().generation, 0);
    assert_eq!(net.gateway.reach(&net.client, Family::V4, Service::Ping), Passed);

    net.client.load(nft::chain("input", "accept", "udp dport 9 drop\nudp dport 10 drop"));
    assert_eq!(net.client.reach(&net.gateway, Family::V4, Service::Udp(9)), Passed);
    assert_eq!(net.client.packets(), [0, 0]);
    net.client.tsctl("flush").ok();
    assert_eq!(ping_gateway(&net), Dropped);
    assert_eq!(net.gateway.packets(), [1]);
}

#[test]
fn no_access_without_cap_net_admin() {
    let host = Host::new();
    host.load(nft::chain("input", "accept", NO_PING));
    host.dir.write("trace", "1 2 3 4 6\n");
    let before = host.show();
    for command in ["load rules", "flush", "show", "", "classify rules trace --kernel"] {
        // Root in a new user namespace has no say over the network namespace it came from.
        for user in ["su nobody -c", "unshare -Ur sh -c"] {
            host.sh(&format!("{user} 'tsctl {command}'")).fails(1, &["CAP_NET_ADMIN"]);
        }
    }
    assert_eq!(host.show(), before);
    host.sh("su nobody -c 'tsctl check rules'").ok();
}

#[test]
fn a_container_s_root_rules_its_own_namespace() {
    let host = Host::new();
    host.dir.write("rules", nft::chain("input", "accept", NO_PING));
    let shown =
        host.sh(r#"su nobody -c "unshare -Urn sh -c 'tsctl load rules && tsctl show'""#).ok();
    assert!(shown.contains(NO_PING), "{shown}");
    assert_eq!(host.show().generation, 0);
}
