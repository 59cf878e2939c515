//! `explain`, offline.

use serde_json::{json, Value};
use tsfw_kit::classbench::{lines, TCP, UDP};
use tsfw_kit::command::{Outcome, Workdir};
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::nft;
use tsfw_kit::prefix::Family;
use tsfw_kit::scan::Scan;
use tsfw_kit::trace::{self, Style};

use crate::workdir;

const SSH: &str = "tcp 198.51.100.7:4000 > 192.0.2.1:22";

fn run(dir: &Workdir, arguments: &str, packet: &str) -> Outcome {
    dir.tsctl_ending_in(&format!("explain {arguments} --packet"), packet)
}

fn with_rules(rules: impl AsRef<[u8]>) -> Workdir {
    let dir = workdir();
    dir.write("rules", rules);
    dir
}

fn report(dir: &Workdir, packet: &str) -> Value {
    run(dir, "rules --json", packet).json()
}

/// The line of the deciding rule.
fn line(dir: &Workdir, packet: &str) -> Option<u64> {
    report(dir, packet)["rule"]["line"].as_u64()
}

#[test]
fn names_the_rule_that_a_scan_finds() {
    for family in Family::ALL {
        let rules = generate::rules(200, family, Shape::Firewall, 5);
        let (dir, scan) = (with_rules(lines(&rules)), Scan::new(&rules));
        let headers = trace::headers(&rules, 200, Style::Edges, 6);
        for header in headers.iter().filter(|h| [TCP, UDP].contains(&h.proto)).take(25) {
            let from = std::net::SocketAddr::new(header.saddr, header.sport);
            let to = std::net::SocketAddr::new(header.daddr, header.dport);
            let found = line(&dir, &format!("{} {from} > {to}", header.proto));
            assert_eq!(found, scan.first(header).map(|number| number as u64), "{header}");
        }
    }
}

#[test]
fn follows_hooks_priorities_and_jumps() {
    let dir = with_rules(
        "table inet t {
           chain late { type filter hook input priority 10; tcp dport 22 reject; }
           chain early { type filter hook input priority -10; policy drop; jump ssh; tcp dport < 30 accept; }
           chain ssh { tcp dport 22 counter; }
           chain through { type filter hook forward priority 0; }
           chain out { type filter hook output priority 0; }
           chain pre { type filter hook prerouting priority 50; }
           chain post { type filter hook postrouting priority 0; }
         }",
    );
    let chains = |packet: &str| -> Vec<Value> {
        report(&dir, packet)["path"]
            .as_array()
            .unwrap()
            .iter()
            .map(|v| v["chain"].clone())
            .collect()
    };
    assert_eq!(chains(SSH), ["pre", "early", "ssh", "early", "late"]);
    assert_eq!(chains(&format!("{SSH} hook forward")), ["pre", "through", "post"]);
    assert_eq!(chains(&format!("{SSH} hook output")), ["out", "post"]);

    let ruling = |port| {
        let report = report(&dir, &format!("tcp 198.51.100.7 > 192.0.2.1:{port}"));
        json!([report["verdict"], report["chain"], report["rule"]["text"]])
    };
    assert_eq!(ruling("ssh"), json!(["reject", "late", "tcp dport 22 reject"]));
    assert_eq!(ruling("23"), json!(["accept", "early", "tcp dport < 30 accept"]));
    assert_eq!(ruling("80"), json!(["drop", "early", null]));
}

#[test]
fn every_keyword_reaches_its_match() {
    let cases = [
        ("iifname \"eth1\"", SSH, "iif eth1"),
        ("oifname \"wg*\"", SSH, "oif wg0"),
        ("ct state related", SSH, "ct related"),
        ("tcp flags == fin | ack", SSH, "flags fin,ack"),
        ("meta mark 0x10", SSH, "mark 16"),
        ("ip ttl 3", SSH, "ttl 3"),
        ("ip length 1400", SSH, "length 1400"),
        ("meta skuid 33", SSH, "uid 33"),
        ("meta skgid 34", SSH, "gid 34"),
        ("ether saddr 02:00:00:00:00:01", SSH, "ether 02:00:00:00:00:01"),
        ("icmp type time-exceeded", "icmp 192.0.2.1 > 192.0.2.2", "type 11"),
        (
            "icmpv6 code 4",
            "icmpv6 2001:db8::1 > [2001:db8::2]",
            "type destination-unreachable code 4",
        ),
    ];
    let rules: String = cases.iter().map(|(rule, ..)| format!("{rule} drop\n")).collect();
    let dir = with_rules(nft::chain("forward", "accept", &rules));
    for (number, (_, packet, detail)) in (4..).zip(cases) {
        assert_eq!(line(&dir, &format!("{packet} hook forward")), None);
        assert_eq!(
            line(&dir, &format!("{packet} hook forward {detail}")),
            Some(number),
            "{detail}"
        );
    }
}

#[test]
fn a_list_entry_is_named_with_its_own_line() {
    let dir = with_rules("table ip t {\nset bad { type ipv4_addr; flags interval; }\nchain c { type filter hook input priority 0; ip saddr @bad drop; }\n}");
    let hosts = (0..3000).map(|n| format!("11.0.{}.{}\n", n / 100, n % 100 * 2));
    dir.write("list", hosts.collect::<String>() + "198.51.0.0/16\n198.51.100.0/24 # near\n");
    let place = |cited: &Value| json!([cited["file"], cited["line"], cited["text"]]);
    let entry = json!(["list", 3002, "198.51.100.0/24"]);

    let blocked: Value = run(&dir, "--block list --json", SSH).json();
    assert_eq!((&blocked["verdict"], place(&blocked["rule"])), (&json!("drop"), entry.clone()));
    let early: Value = run(&dir, "--block list --json", "udp 11.0.0.2:1 > 192.0.2.1:1").json();
    assert_eq!(early["rule"]["line"], 2);

    let in_set: Value = run(&dir, "rules --set bad=list --json", SSH).json();
    assert_eq!(place(&in_set["rule"]), json!(["rules", 3, "ip saddr @bad drop"]));
    assert_eq!(place(&in_set["entry"]), entry);
}

#[test]
fn iptables_rules_and_ipsets_are_explained_alike() {
    let dir = with_rules(
        "*raw\n:PREROUTING ACCEPT\n-A PREROUTING -p udp -j NOTRACK\nCOMMIT
*filter\n:INPUT ACCEPT
-A INPUT -m conntrack --ctstate UNTRACKED -j DROP
-A INPUT -m set --match-set bad src -j REJECT
COMMIT\n",
    );
    dir.write("sets", "create bad hash:net\nadd bad 10.0.0.0/8\nadd bad 198.51.100.0/24\n");
    let rejected: Value = run(&dir, "rules sets --json", SSH).json();
    let entry = json!({ "file": "sets", "line": 3, "text": "198.51.100.0/24", "set": "bad" });
    assert_eq!((&rejected["rule"]["line"], &rejected["entry"]), (&json!(8), &entry));
    let exempt: Value = run(&dir, "rules sets --json", &SSH.replace("tcp", "udp")).json();
    assert_eq!(exempt["rule"]["line"], 7);
}

#[test]
fn state_is_unknown_ahead_of_connection_tracking() {
    let rules =
        nft::chain("prerouting", "accept", "ct state invalid drop\nct state established accept");
    let packet = format!("{SSH} ct established");
    assert_eq!(line(&with_rules(&rules), &packet), Some(5));
    assert_eq!(line(&with_rules(rules.replace("priority 0", "priority raw")), &packet), Some(4));
}

#[test]
fn says_what_it_assumed_and_no_more() {
    let rules = "iifname \"lo\" accept\nct state established accept\nudp dport 53 limit rate 1/second accept";
    let dir = with_rules(nft::chain("input", "drop", rules));
    let text = run(&dir, "rules", "udp 192.0.2.9:53 > 192.0.2.1:53").ok();
    for assumption in ["state is new", "input interface", "rate limit"] {
        assert!(text.contains(assumption), "{text}");
    }
    assert_eq!(report(&dir, &format!("{SSH} iif eth0 ct new"))["assumed"], json!([]));
    assert_eq!(line(&dir, "tcp 127.0.0.1:1 > 127.0.0.1:2"), Some(4));
}

#[test]
fn probes_are_shown_on_request() {
    let rules = generate::rules(2000, Family::V4, Shape::Acl, 1);
    let dir = with_rules(lines(&rules));
    let has_probes = |text: String| text.contains("tuple (") || text.contains("range map on");
    assert!(has_probes(run(&dir, "rules -v", SSH).ok()));
    assert!(!has_probes(run(&dir, "rules", SSH).ok()));
}

#[test]
fn a_bad_packet_is_wrong_usage() {
    let dir = with_rules(nft::chain("input", "accept", ""));
    for (packet, cause) in [
        ("tcp 192.0.2.1:1", "write it like"),
        ("tcp 192.0.2.1:1 > 192.0.2.2", "needs a port"),
        ("tcp 192.0.2.1:1 > 192.0.2.2:70000", "70000"),
        ("tcp 192.0.2.1:1 > [::1]:1", "IPv4 and the other IPv6"),
        ("gre 192.0.2.1:1 > 192.0.2.2:1", "no ports"),
        ("udp 192.0.2.1:1 > 192.0.2.2:1 flags syn", "no `flags`"),
        ("udp 192.0.2.1:1 > 192.0.2.2:1 oif eth0", "hook forward"),
        ("udp 192.0.2.1:1 > 192.0.2.2:1 length 5", "length of 28"),
        ("udp 192.0.2.1:1 > 192.0.2.2:1 ct", "needs a value"),
        ("udp 192.0.2.1:1 > 192.0.2.2:1 colour red", "`colour` is not one of"),
    ] {
        run(&dir, "rules", packet).fails(2, &[cause]);
    }
}

#[test]
fn users_text_stays_text() {
    let comment = "\u{9b}2J\u{202e}\x1b[31m";
    let rule = format!("tcp dport 22 drop comment \"{comment}\"");
    let dir = with_rules(nft::chain("input", "accept", &rule));
    for arguments in ["rules", "rules --json"] {
        let printed = run(&dir, arguments, SSH).ok();
        assert!(printed.contains("2J") && !printed.contains(['\u{9b}', '\u{202e}', '\x1b']));
    }
    assert_eq!(report(&dir, SSH)["rule"]["text"], rule);
}
