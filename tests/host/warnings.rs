//! What `check` warns of, and the progress line.

use serde_json::Value;
use tsfw_kit::classbench::{lines, Rule};
use tsfw_kit::command::Outcome;
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::nft;
use tsfw_kit::prefix::Family;

use crate::workdir;

fn warnings(rules: impl AsRef<[u8]>) -> Vec<String> {
    let report: Value = workdir().tsctl_with_input("check - --json", rules).json();
    serde_json::from_value(report["warnings"].clone()).unwrap()
}

#[test]
fn a_covered_rule_is_cited_with_its_cover() {
    for (first, second) in [
        ("ip saddr 10.0.0.0/8 drop", "ip saddr 10.1.0.0/16 tcp dport 22 accept"),
        ("tcp dport { 22, 80-90 } accept", "iifname \"eth0\" tcp dport { 22, 85 } drop"),
        ("tcp dport != 22 return", "tcp dport 23 drop"),
        ("iifname \"eth*\" log drop", "iifname \"eth0\" accept"),
        ("meta nfproto ipv6 reject", "ip6 daddr ::1 accept"),
        ("tcp flags & (syn | ack) == syn drop", "tcp flags & (syn | ack) == syn tcp dport 1 drop"),
        ("ct state established,related accept", "ct state related limit rate 1/second drop"),
        ("drop", "udp dport 53 accept"),
    ] {
        let found = warnings(nft::chain("forward", "accept", &format!("{first}\n{second}")));
        let expected =
            format!("<stdin>:5: `{second}` can never match: <stdin>:4 covers it with `{first}`");
        assert_eq!(found, [expected]);
    }
}

#[test]
fn a_rule_that_can_match_is_left_alone() {
    for rules in [
        "ip saddr 10.1.0.0/16 drop\nip saddr 10.0.0.0/8 accept",
        "tcp dport { 22, 80 } accept\ntcp dport 23 drop",
        "tcp dport 22 accept\nudp dport 22 drop",
        "ip saddr 0.0.0.0/0 drop\ntcp dport 22 accept",
        "tcp dport 0-65535 drop\nmeta l4proto tcp accept",
        "tcp dport 22 counter\ntcp dport 22 drop",
        "tcp dport 22 limit rate 1/second accept\ntcp dport 22 drop",
        "tcp dport vmap { 22 : accept }\ntcp dport 23 drop",
        "ct state untracked accept\nnotrack\nct state untracked drop",
    ] {
        assert_eq!(warnings(nft::chain("forward", "accept", rules)), [""; 0], "{rules}");
    }
}

fn covers(a: &Rule, b: &Rule) -> bool {
    let holds = |a: tsfw_kit::prefix::Prefix, b: tsfw_kit::prefix::Prefix| {
        a.contains(b.fill(0)) && a.contains(b.fill(u128::MAX))
    };
    let spans = |(a, b): (&std::ops::RangeInclusive<u16>, &std::ops::RangeInclusive<u16>)| {
        a.contains(b.start()) && a.contains(b.end())
    };
    holds(a.saddr, b.saddr)
        && holds(a.daddr, b.daddr)
        && [(&a.sport, &b.sport), (&a.dport, &b.dport)].into_iter().all(spans)
        && (a.proto.is_none() || a.proto == b.proto)
}

#[test]
fn finds_what_comparing_all_pairs_finds() {
    for family in Family::ALL {
        let rules = generate::rules(2000, family, Shape::Tangle, 3);
        let cover =
            |n: usize| Some((n + 1, rules[..n].iter().position(|a| covers(a, &rules[n]))? + 1));
        let expected: Vec<_> = (0..rules.len()).filter_map(cover).collect();
        let mut found = warnings(lines(&rules));
        found.retain(|warning| warning.contains("never match"));
        assert_eq!(
            found.pop().unwrap(),
            format!("and {} more can never match", expected.len() - 20)
        );
        for (warning, (rule, cover)) in found.iter().zip(expected) {
            assert!(warning.starts_with(&format!("<stdin>:{rule}:")), "{warning}");
            assert!(warning.contains(&format!("<stdin>:{cover} covers")), "{warning}");
        }
    }
}

#[test]
fn blocked_neighbour_discovery_is_noticed() {
    let allow = "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept";
    let usual = "iifname \"lo\" accept\nct state established,related accept";
    for (rules, culprit) in [
        (nft::chain("input", "drop", usual), "<stdin>:2: the policy of chain `c`"),
        (nft::chain("output", "drop", "icmpv6 type nd-neighbor-advert accept"), "the policy"),
        (nft::chain("input", "accept", "meta l4proto icmpv6 drop"), "<stdin>:4: `meta l4proto"),
    ] {
        let found = warnings(rules).concat();
        assert!(found.contains(culprit) && found.contains("neighbour discovery"), "{found}");
    }
    for rules in [
        nft::chain("input", "drop", &format!("ct state invalid drop\nip6 hoplimit 255 {allow}")),
        nft::chain("input", "drop", &format!("iifname \"eth0\" {allow}")),
        nft::chain("input", "drop", usual).replace("inet", "ip"),
        nft::chain("forward", "drop", ""),
    ] {
        assert_eq!(warnings(&rules), [""; 0], "{rules}");
    }
}

#[test]
fn progress_shows_on_a_terminal_only() {
    let dir = workdir();
    dir.write("rules", nft::chain("input", "accept", ""));
    let slow = format!("(sleep 1.5; cat rules) | '{}' check -", env!("CARGO_BIN_EXE_tsctl"));
    let run = |program, arguments: &[&str]| {
        Outcome::of(dir.command(program).env("TERM", "vt100").args(arguments), b"")
    };
    assert_eq!(run("sh", &["-c", &slow]).stderr, "");
    let screen = run("script", &["-qec", &slow, "/dev/null"]).ok();
    let (drawn, result) = screen.rsplit_once("\r\x1b[K").unwrap();
    assert!(drawn.contains("reading the rules") && result.starts_with("contents"), "{screen:?}");
}
