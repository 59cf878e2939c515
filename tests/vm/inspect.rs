//! `explain`, `replay` and `show` tell what the kernel does, and `load` warns of lock-outs.

use std::collections::HashSet;
use std::time::Duration;

use serde_json::{json, Value};
use tsfw_kit::capture;
use tsfw_kit::classbench::UDP;
use tsfw_kit::host::Host;
use tsfw_kit::network::{Network, Reach, Service};
use tsfw_kit::nft;
use tsfw_kit::packet::Packet;
use tsfw_kit::prefix::Family;
use tsfw_kit::tun::Tun;

fn explain(host: &Host, packet: &str) -> Value {
    host.enter(|| host.dir.tsctl_ending_in("explain --json --packet", packet)).json()
}

/// A host that is 192.0.2.1 and 2001:db8::1 on `tun0`.
pub fn addressed() -> (Host, Tun) {
    let host = Host::new();
    let tun = Tun::new(&host);
    host.ip("address add 192.0.2.1/24 dev tun0\naddress add 2001:db8::1/64 dev tun0 nodad");
    (host, tun)
}

pub fn datagram(port: u16) -> Packet {
    Packet::new(UDP, "192.0.2.7:4000", &format!("192.0.2.1:{port}"))
}

#[test]
fn explain_predicts_real_connections() {
    let net = Network::around(Host::new());
    net.gateway.load(
        "table inet t {
           chain pre { type filter hook prerouting priority raw; ct state invalid tcp dport 1 drop; }
           chain in { type filter hook input priority 0; policy drop
             ct state established accept; iifname \"lan\" fib daddr type local tcp dport 1-2 accept; }
           chain through { type filter hook forward priority 0; oifname \"wan\" tcp dport 3 drop; }
           chain post { type filter hook postrouting priority 0; iifname \"lan\" tcp dport 4 drop; }
         }",
    );
    let ways = [
        (&net.client, &net.gateway, "input"),
        (&net.client, &net.server, "forward"),
        (&net.gateway, &net.server, "output"),
    ];
    let mut seen = HashSet::new();
    for ((from, to, hook), family) in ways.into_iter().zip([Family::V4, Family::V6, Family::V4]) {
        for port in 1..=4 {
            let target = std::net::SocketAddr::new(to.address(family), port);
            let packet = format!("tcp {} > {target} hook {hook}", from.address(family));
            let passed = from.reach(to, family, Service::Tcp(port)) == Reach::Passed;
            assert_eq!(explain(&net.gateway, &packet)["verdict"] == "accept", passed, "{packet}");
            seen.insert((hook, passed));
        }
    }
    assert_eq!(seen.len(), 5, "only output has no drop");
}

#[test]
fn explain_reads_the_live_clock() {
    let host = Host::new();
    host.tsctl("replay --pcap absent").fails(1, &["no ruleset is loaded"]);
    host.load(
        "table ip t {
           set s { type ipv4_addr; flags timeout; elements = { 192.0.2.7 timeout 1s,
             192.0.2.8 timeout 1h } }
           chain c { type filter hook input priority 0; ip saddr @s drop; }
         }",
    );
    std::thread::sleep(Duration::from_millis(1100));
    assert_eq!(explain(&host, "udp 192.0.2.7 > 192.0.2.1:1")["verdict"], "accept");
    assert_eq!(explain(&host, "udp 192.0.2.8 > 192.0.2.1:1")["entry"]["line"], 3);
}

#[test]
fn rules_added_to_a_large_chain_are_explained() {
    let host = Host::new();
    let rules: String = (1..=1000).map(|port| format!("udp dport {port} drop\n")).collect();
    host.load(nft::chain("input", "accept", &rules));
    host.tsctl("insert rule inet t c udp dport 7 reject").ok();
    host.tsctl("delete rule inet t c handle 8").ok();
    let rule =
        |port| explain(&host, &format!("udp 192.0.2.7 > 192.0.2.1:{port}"))["rule"]["text"].take();
    assert_eq!(
        [7, 8, 9].map(rule),
        [json!("udp dport 7 reject"), json!(null), json!("udp dport 9 drop")]
    );
}

#[test]
fn replay_meets_fragments_as_the_kernel_does() {
    let v6 = |port| Packet::new(UDP, "[2001:db8::7]:4000", &format!("[2001:db8::1]:{port}"));
    let pieces = |packet: Packet| packet.payload([0; 40]).fragments(16);
    for (hook, extra) in
        [("prerouting", ""), ("input", ""), ("prerouting", "ct state invalid accept")]
    {
        let (host, tun) = addressed();
        host.load(nft::chain(
            hook,
            "accept",
            &format!("udp dport 53 drop\nmeta l4proto udp drop\n{extra}"),
        ));
        let packets = [pieces(datagram(53)), pieces(v6(53)).into_iter().rev().collect()].concat();
        packets.iter().for_each(|packet| tun.send(packet));
        host.dir.write("capture", capture::raw(&packets));
        let report: Value = host.tsctl("replay --pcap capture --json").json();
        let rows = report["flows"].as_array().unwrap().iter();
        let on_line = |line| rows.clone().filter(move |row| row["rule"]["line"] == line);
        let later: u64 = on_line(5).map(|row| row["packets"].as_u64().unwrap()).sum();
        assert_eq!(host.packets()[..2], [on_line(4).count() as u64, later], "{hook} {extra}");
    }
}

#[test]
fn show_sorts_and_finds_unused_rules() {
    let (host, tun) = addressed();
    host.load(nft::chain(
        "input",
        "accept",
        "udp dport 1 drop\nudp dport 2 drop\nudp dport 3 drop",
    ));
    [datagram(2).payload([0; 500]), datagram(3), datagram(3)]
        .iter()
        .for_each(|p| tun.send(&p.bytes()));
    let lines = |options: &str| -> Value {
        let shown: Value = host.tsctl(&format!("show --json {options}")).json();
        shown["rules"].as_array().unwrap().iter().map(|rule| rule["line"].clone()).collect()
    };
    assert_eq!(lines("--sort hits"), json!([6, 5, 4]));
    assert_eq!(lines("--sort bytes"), json!([5, 6, 4]));
    assert_eq!(lines("--unused"), json!([4]));
    let text = host.tsctl("show --unused").ok();
    assert!(text.contains("dport 1 drop") && !text.contains("dport 2"), "{text}");
}

#[test]
fn show_says_since_when_each_rule_counts() {
    let host = Host::new();
    host.load(nft::chain("input", "accept", "udp dport 1 drop"));
    std::thread::sleep(Duration::from_millis(1100));
    host.load(nft::chain("input", "accept", "udp dport 2 drop\nudp dport 1 drop"));
    let shown: Value = host.tsctl("show --json").json();
    let [young, old] = [0, 1].map(|rule| shown["rules"][rule]["since"].as_str().unwrap());
    assert!(old < young);
    let text = host.tsctl("show").ok();
    assert!(text.contains(&format!("counting    since {old}")), "{text}");
    assert!(
        text.contains(&format!("rules:4, since {young}\n")) && text.contains("rules:5\n"),
        "{text}"
    );
}

#[test]
fn prometheus_series_are_escaped_and_unique() {
    let (host, tun) = addressed();
    let rule = "udp dport 1 drop comment \"a\\b} 9\x1b\u{2028}\"\n";
    host.load(nft::chain("input", "accept", &rule.repeat(2)));
    tun.send(&datagram(1).bytes());
    let text = host.tsctl("show --prometheus").ok();
    let series = r#"tsfw_rule_packets_total{family="inet",table="t",chain="c",rule="udp dport 1 drop comment \"a\\b} 9\\u{1b}\\u{2028}\"""#;
    assert!(text.contains(&format!("\n{series}}} 1\n{series},copy=\"2\"}} 0\n")), "{text}");
    assert!(!host.tsctl("show").ok().contains(['\x1b', '\u{2028}']));
}

#[test]
fn load_warns_before_it_cuts_its_ssh_session() {
    let (host, _tun) = addressed();
    let warning = |session: &str, hook, rules| {
        host.dir.write("rules", nft::chain(hook, "drop", rules));
        // As sudo does, `env -i` leaves the variable to an ancestor alone.
        let login = "env -i $(which tsctl) load rules; true";
        let outcome =
            host.sh(&format!("SSH_CONNECTION='{session}' sh -c '{login}' 2>&1 >/dev/null"));
        outcome.ok()
    };
    for session in ["198.51.100.7 4000 192.0.2.1 22", "2001:db8::7 4000 2001:db8::1 22"] {
        let cut = warning(session, "input", "tcp dport 80 accept");
        assert!(
            cut.contains("rules:2") && cut.contains("would cut") && cut.contains("--confirm"),
            "{cut}"
        );
        assert_eq!(warning(session, "input", "iifname \"tun0\" tcp dport 22 accept"), "");
    }
    let session = "::ffff:198.51.100.7 4000 ::ffff:192.0.2.1 22";
    assert!(warning(session, "output", "tcp dport 22 accept").contains("would cut"));
    assert!(
        warning(session, "input", "ct state established accept").contains("another SSH session")
    );
    assert_eq!(warning("nonsense", "input", ""), "");
}
