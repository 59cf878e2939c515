//! `add`, `insert`, `delete` and `batch`, on real packets.

use std::time::Duration;

use serde_json::Value;
use tsfw_kit::classbench::UDP;
use tsfw_kit::host::Host;
use tsfw_kit::packet::Packet;
use tsfw_kit::tun::Tun;

pub const BANS: &str = "table ip t {
    set s { type ipv4_addr; flags interval, timeout; elements = { 198.51.100.0/24 }; }
    chain c { type filter hook prerouting priority 0; ip saddr @s drop; }
}";

/// A host that has loaded some rules, and a way to send it packets.
pub struct Probe {
    pub host: Host,
    tun: Tun,
}

impl Probe {
    pub fn new(rules: &str) -> Self {
        let host = Host::new();
        host.load(rules);
        Self { tun: Tun::new(&host), host }
    }

    pub fn send(&self, source: &str, port: u16) {
        let (from, to) = (format!("{source}:4000"), format!("192.0.2.200:{port}"));
        self.tun.send(&Packet::new(UDP, &from, &to).bytes());
    }

    /// The rules that a packet matches.
    pub fn matches(&self, source: &str, port: u16) -> Vec<String> {
        let before = self.host.packets();
        self.send(source, port);
        let rules = self.host.show().rules.into_iter().zip(before);
        rules.filter(|(rule, before)| rule.packets > *before).map(|(rule, _)| rule.text).collect()
    }

    /// Whether a packet from `source` matches any rule.
    pub fn stops(&self, source: &str) -> bool {
        !self.matches(source, 1).is_empty()
    }
}

#[test]
fn a_ban_comes_and_goes_and_its_network_stays() {
    let probe = Probe::new(BANS);
    assert!(!probe.stops("203.0.113.1"));
    probe.host.tsctl("add element ip t s { 203.0.113.1, 198.51.100.7 }").ok();
    assert!(probe.stops("203.0.113.1") && !probe.stops("203.0.113.2"));
    let again: Value = probe.host.tsctl("add element t s { 203.0.113.1 } --json").json();
    assert_eq!(again["changed"], false);

    let deleted = probe.host.tsctl("delete element ip t s { 203.0.113.1, 198.51.100.7 }");
    assert!(deleted.stderr.contains("rules:2 still covers it"), "{deleted:?}");
    deleted.ok();
    assert!(!probe.stops("203.0.113.1") && probe.stops("198.51.100.7"));
    probe
        .host
        .tsctl("delete element t s { 198.51.100.7 }")
        .fails(1, &["no such element", "rules:2"]);
}

#[test]
fn a_ban_runs_out() {
    let probe = Probe::new(BANS);
    probe.host.tsctl("add element t s { 203.0.113.1 timeout 1h, 203.0.113.2 timeout 1s }").ok();
    std::thread::sleep(Duration::from_secs(1));
    assert!(probe.stops("203.0.113.1") && !probe.stops("203.0.113.2"));
    let saved = probe.host.tsctl("save").ok();
    assert!(saved.contains("203.0.113.1 timeout 5") && !saved.contains("203.0.113.2"), "{saved}");
}

#[test]
fn rules_go_where_they_are_put() {
    for padding in [0, 1_000] {
        let filler: String =
            (0..padding).map(|n| format!("udp dport {} drop\n", 100 + n)).collect();
        let rules = format!("udp dport 1-9 drop\nudp dport 5 accept\n{filler}");
        let probe = Probe::new(&tsfw_kit::nft::chain("prerouting", "accept", &rules));
        let shown: Value = probe.host.tsctl("show --json").json();
        let place =
            ["family", "table", "chain"].map(|key| shown["rules"][0][key].as_str().unwrap());
        let change = |verb: &str, rest: &str| {
            probe
                .host
                .tsctl(&format!("--json {verb} rule {} {rest}", place.join(" ")))
                .json::<Value>()
        };
        let first = &shown["rules"][0]["handle"];
        let added = &change("insert", "udp dport 5 counter")["handles"][0];
        change("add", &format!("handle {first} udp dport 4-5 counter"));
        change("add", "udp dport 4 drop");
        assert_eq!(probe.matches("203.0.113.1", 5), ["udp dport 5 counter", "udp dport 1-9 drop"]);

        change("delete", &format!("handle {first}"));
        assert_eq!(probe.matches("203.0.113.1", 4), ["udp dport 4-5 counter", "udp dport 4 drop"]);
        change("delete", &format!("handle {added}"));
        assert_eq!(
            probe.matches("203.0.113.1", 5),
            ["udp dport 4-5 counter", "udp dport 5 accept"]
        );
        assert_eq!(probe.host.packets()[..2], [2, 1]);
    }
}

#[test]
fn a_batch_is_all_or_nothing() {
    let probe = Probe::new(BANS);
    let good = "flush set t s\nadd element t s { 203.0.113.1 }\nadd rule t c udp dport 2 drop\n";
    let generation = probe.host.show().generation;
    probe.host.dir.write("bad", format!("{good}delete rule t c handle 99\n"));
    probe.host.tsctl("batch bad").fails(1, &["bad:4", "99"]);
    assert_eq!(probe.host.show().generation, generation);

    probe.host.dir.write("good", good);
    probe.host.tsctl("batch good").ok();
    assert!(probe.stops("203.0.113.1") && !probe.stops("198.51.100.7"));
    assert_eq!(probe.matches("198.51.100.7", 2), ["udp dport 2 drop"]);
}

#[test]
fn concurrent_callers_lose_nothing() {
    let probe = Probe::new(BANS);
    let script = "for caller in 1 2 3 4 5 6; do
            for n in 1 2 3; do tsctl add element t s \"{ 203.0.$caller.$n }\"; done &
        done
        for n in 1 2 3; do echo >>rules; echo \"add rule t c udp dport 10$n drop\" >>rules; tsctl load rules; done
        wait";
    probe.host.sh(script).ok();
    (1..=6).for_each(|caller| (1..=3).for_each(|n| probe.send(&format!("203.0.{caller}.{n}"), 1)));
    assert_eq!(probe.host.packets(), [18, 0, 0, 0]);
}

#[test]
fn every_syntax_takes_changes_and_is_saved() {
    let probe = Probe::new(BANS);
    let (host, dir) = (&probe.host, &probe.host.dir);
    dir.write("classbench", "@10.1.0.0/16 0.0.0.0/0 0 : 65535 0 : 9 0x11/0xFF\n");
    dir.write("list", "100.2.0.0/16\n");
    dir.write("ipsets", "create bad hash:net timeout 3600\nadd bad 10.3.0.0/16 timeout 0\n");
    dir.write("rules.v4", "*raw\n-A PREROUTING -m set --match-set bad src -j DROP\nCOMMIT\n");
    host.tsctl("load rules classbench ipsets rules.v4 --block list").ok();
    dir.write(
        "changes",
        "add element inet blocklist block4 { 10.4.0.1 comment \"\x1b[2J\" }
        add element ip ipset bad { 10.5.0.1 }
        add rule inet classbench prerouting ip saddr 10.6.0.1 drop
        add rule inet classbench prerouting @10.7.0.1/32 0.0.0.0/0 0 : 65535 1 : 1 0x10/0xF0
        insert rule ip raw PREROUTING ip saddr 10.8.0.1 drop",
    );
    host.tsctl("batch changes").ok();
    host.tsctl("add rule ip raw PREROUTING -s 10.9.0.1 -j DROP").ok();

    let saved = host.tsctl("save").ok();
    assert!(!saved.contains('\x1b') && saved.contains("add bad 10.5.0.1 timeout 3"), "{saved}");
    let check = || {
        let before: u64 = host.packets().iter().sum();
        (1..=10).filter(|&n| n != 2).for_each(|n| probe.send(&format!("10.{n}.0.1"), 1));
        ["100.2.0.1", "198.51.100.1"].iter().for_each(|source| probe.send(source, 1));
        assert_eq!(host.packets().iter().sum::<u64>() - before, 10, "{saved}");
    };
    check();
    host.tsctl("flush").ok();
    host.load(&saved);
    check();
}

#[test]
fn what_is_not_there_is_named() {
    let host = Host::new();
    host.tsctl("add element t s { 192.0.2.1 }").fails(1, &["no ruleset is loaded"]);
    host.load(BANS);
    host.tsctl("add element inet t s { 192.0.2.1 }").fails(1, &["`inet t s`", "`ip t s`"]);
    host.tsctl("add element t s { ::1 }").fails(1, &["::1"]);
    host.tsctl("add rule t c index 1 drop").fails(1, &["index 1"]);
    host.tsctl("add table t").fails(2, &["table"]);
}
