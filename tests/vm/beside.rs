//! Living beside nftables and iptables: who keeps a table, `--rest`, and `--resolve`.

use std::fs::OpenOptions;
use std::io::Write;

use tsfw_kit::host::Host;
use tsfw_kit::network::Reach::{Dropped, Passed};
use tsfw_kit::network::{Network, Reach, Service};
use tsfw_kit::nft;
use tsfw_kit::prefix::Family;

const SCRIPT: &str = "define outside = \"wan\"
table ip nat {
    set inside { type ipv4_addr; flags interval; elements = { 10.0.1.0/24 } }
    chain hide { ip saddr @inside masquerade; }
    chain out { type nat hook postrouting priority srcnat; oifname $outside jump hide; }
    chain through { type filter hook forward priority filter; udp dport 69 drop; }
}";

const DUMP: &str = "*nat\n-A POSTROUTING -o wan -j MASQUERADE\nCOMMIT\n\
                    *filter\n-A FORWARD -p udp --dport 69 -j DROP\nCOMMIT\n";

/// A file, and a command that takes its like.
const TOOLS: [(&str, &str); 3] =
    [(SCRIPT, "nft -f"), (DUMP, "iptables-nft-restore"), (DUMP, "iptables-legacy-restore")];

/// A network whose server answers only its own subnet, so that nothing passes without NAT.
fn network(rules: &str) -> Network {
    let net = Network::around(Host::new());
    net.server.ip("route del default");
    net.gateway.dir.write("rules", rules);
    net
}

fn reach(net: &Network, service: Service) -> Reach {
    net.client.reach(&net.server, Family::V4, service)
}

/// Loads the file `rules`, and says whether something was left out.
fn load_leaves_out(host: &Host) -> bool {
    let outcome = host.tsctl("load rules");
    let said = outcome.stderr.contains("left out");
    assert_eq!(outcome.stderr.contains("already holds"), said, "{outcome:?}");
    outcome.ok();
    assert_eq!(host.tsctl("show").ok().contains("type nat"), !said);
    said
}

#[test]
fn the_rest_loads_in_the_old_tool_and_then_stays_there() {
    for (rules, tool) in TOOLS {
        let net = network(rules);
        net.gateway.tsctl("load rules --filter-only").ok();
        assert_eq!(reach(&net, Service::Tcp(80)), Dropped, "{tool}");
        net.gateway.sh(&format!("tsctl check rules --filter-only --rest rest; {tool} rest")).ok();
        for _reload in 0..2 {
            assert!(load_leaves_out(&net.gateway), "{tool}");
        }
        let reached = [Service::Tcp(81), Service::Udp(69)].map(|service| reach(&net, service));
        assert_eq!(reached, [Passed, Dropped], "{tool}");
        assert!(!net.gateway.tsctl("check rules").stderr.contains("left out"), "{tool}");
    }
}

#[test]
fn a_table_moves_to_tsfw_once_the_old_tool_has_emptied_it() {
    let flushes = ["nft flush table ip nat", "iptables-nft -t nat -F", "iptables-legacy -t nat -F"];
    for ((rules, tool), flush) in TOOLS.into_iter().zip(flushes) {
        let net = network(rules);
        net.gateway.sh(&format!("{tool} rules")).ok();
        assert!(load_leaves_out(&net.gateway), "{tool}");
        net.gateway.sh(flush).ok();
        assert!(!load_leaves_out(&net.gateway), "{tool}");
        assert_eq!(reach(&net, Service::Tcp(80)), Passed, "{tool}");
    }
}

#[test]
fn a_table_that_tsfw_had_first_stays_with_it() {
    for (rules, tool) in
        [(SCRIPT, "iptables-nft"), (DUMP, "iptables-nft"), (DUMP, "iptables-legacy")]
    {
        let net = network(rules);
        assert!(!load_leaves_out(&net.gateway), "{tool}");
        net.gateway
            .sh(&format!("{tool} -t nat -A POSTROUTING -s 172.17.0.0/16 -j MASQUERADE"))
            .ok();
        assert!(!load_leaves_out(&net.gateway), "{tool}");
        assert_eq!(reach(&net, Service::Tcp(80)), Passed, "{tool}");
    }
}

#[test]
fn each_family_is_asked_for_by_itself() {
    for tool in ["ip6tables-nft", "ip6tables-legacy"] {
        let host = Host::new();
        host.sh(&format!("{tool} -t nat -A POSTROUTING -j MASQUERADE")).ok();
        host.dir.write("rules", format!("# ip6tables-save\n{DUMP}"));
        assert!(load_leaves_out(&host), "{tool}");
        host.dir.write("rules", format!("# iptables-save\n{DUMP}"));
        assert!(!load_leaves_out(&host), "{tool}");
    }
}

#[test]
fn asking_creates_no_table() {
    let host = Host::new();
    let tables = || host.sh("nft list ruleset; cat /proc/net/ip_tables_names").ok();
    let before = tables();
    host.load(DUMP);
    assert_eq!(tables(), before);
}

#[test]
fn host_names_are_looked_up_only_with_resolve() {
    let mut hosts = OpenOptions::new().append(true).open("/etc/hosts").unwrap();
    let script = nft::chain("forward", "accept", "ip daddr server.beside.test udp dport 69 drop");
    let dump = "*filter\n-A FORWARD -d server.beside.test -p udp --dport 69 -j DROP\nCOMMIT\n";
    let networks = [&script, dump].map(network);
    hosts.write_all(b"10.0.2.2 server.beside.test\n").unwrap();
    for net in networks {
        net.server.ip("route add default via 10.0.2.1");
        net.gateway.tsctl("load rules").fails(1, &["server.beside.test", "--resolve"]);
        let loaded = net.gateway.tsctl("load rules --resolve");
        assert!(loaded.stderr.contains("`server.beside.test` resolved to 10.0.2.2"), "{loaded:?}");
        assert_eq!([69, 70].map(|port| reach(&net, Service::Udp(port))), [Dropped, Passed]);
        net.gateway.sh("tsctl save >saved; tsctl load saved; grep 10.0.2.2 saved").ok();
    }
}

#[test]
fn a_name_that_is_not_found_is_refused() {
    let host = Host::new();
    host.dir.write("rules", nft::chain("input", "accept", "ip saddr nowhere.beside.test drop"));
    host.tsctl("check rules --resolve").fails(1, &["nowhere.beside.test", "cannot be resolved"]);
}
