//! `check --conflicts`, `--order specific` and `check --plot`.

use serde_json::Value;
use tsfw_kit::classbench::{lines, Rule};
use tsfw_kit::command::Workdir;
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::prefix::{Family, Prefix};
use tsfw_kit::{nft, PAPERS};

use crate::workdir;

/// The conflict in section 2 of the mirror paper.
const CONFLICT: &str = "ip saddr 10.1.2.0/24 ip daddr 20.0.0.0/8 drop
    ip saddr 10.0.0.0/8 ip daddr 20.1.2.0/24 accept";

fn with_rules(rules: &str) -> Workdir {
    let dir = workdir();
    dir.write("rules", nft::chain("input", "accept", rules));
    dir
}

fn conflicts(dir: &Workdir, file: &str) -> Vec<Value> {
    let report: Value = dir.tsctl(&format!("check {file} --conflicts --json")).json();
    report["conflicts"].as_array().unwrap().clone()
}

#[test]
fn a_conflict_is_listed_with_its_resolving_rule() {
    let dir = with_rules(CONFLICT);
    let printed = dir.tsctl("check rules --conflicts").ok();
    assert!(printed.contains("1 pair, 1 unresolved"), "{printed}");
    assert!(printed.contains("resolving rule: ip saddr 10.1.2.0/24 ip daddr 20.1.2.0/24\n"));
    dir.tsctl("compile rules -o image").ok();
    assert_eq!(conflicts(&dir, "image").len(), 1);
    dir.tsctl("check rules --order specific").fails(1, &["rules:", "conflicts with", "add a rule"]);
}

#[test]
fn the_suggested_rule_resolves_its_conflict() {
    for rules in [
        CONFLICT,
        "iifname \"eth*\" tcp dport { 22, 80-90 } accept\nip6 saddr != 2001:db8::/32 drop",
        "ct state established,related accept\noifname != lo meta mark 7 udp sport 1-9 drop",
    ] {
        let listed = conflicts(&with_rules(rules), "rules");
        assert_eq!(listed[0]["resolved_by"], Value::Null);
        let resolving = listed[0]["resolving_rule"].as_str().unwrap();
        let dir = with_rules(&format!("{rules}\n{resolving} drop"));
        assert!(conflicts(&dir, "rules")[0]["resolved_by"].is_object(), "{resolving}");
        dir.tsctl("check rules --order specific").ok();
    }
}

#[test]
fn the_most_specific_rule_wins_and_keeps_its_number() {
    let resolving = "ip saddr 10.1.2.0/24 ip daddr 20.1.2.0/24 accept";
    let dir = with_rules(&format!("ip saddr 10.0.0.0/8 drop\n{CONFLICT}\n{resolving}"));
    let pairs =
        ["10.9.9.9 20.9.9.9", "10.1.2.3 20.9.9.9", "10.9.9.9 20.1.2.3", "10.1.2.3 20.1.2.3"];
    dir.write("trace", lines(pairs.map(|pair| format!("{pair} 1 1 6"))));
    assert_eq!(dir.tsctl("classify rules trace").ok(), "1\n1\n1\n1\n");
    for engine in PAPERS {
        let printed =
            dir.tsctl(&format!("classify rules trace --order specific --engine {engine}"));
        assert_eq!(printed.ok(), "1\n2\n3\n4\n");
    }
}

/// Whether `a` holds all of `b`, in each field.
fn holds(a: &Rule, b: &Rule) -> [bool; 5] {
    let prefix = |a: Prefix, b: Prefix| a.len <= b.len && a.contains(b.first);
    let ports = [(&a.sport, &b.sport), (&a.dport, &b.dport)];
    let [sport, dport] = ports.map(|(a, b)| a.contains(b.start()) && a.contains(b.end()));
    let proto = a.proto.is_none() || a.proto == b.proto;
    [prefix(a.saddr, b.saddr), prefix(a.daddr, b.daddr), proto, sport, dport]
}

#[test]
fn the_list_equals_a_comparison_of_all_pairs() {
    for family in Family::ALL {
        let rules = generate::rules(300, family, Shape::Tangle, 1);
        let conflict = |a: &Rule, b: &Rule| {
            let (ab, ba) = (holds(a, b), holds(b, a));
            let ports = [(&a.sport, &b.sport), (&a.dport, &b.dport)];
            (0..3).all(|field| ab[field] || ba[field])
                && ports.iter().all(|(a, b)| a.start() <= b.end() && b.start() <= a.end())
                && ab.contains(&false)
                && ba.contains(&false)
        };
        let differing =
            (0..rules.len()).flat_map(|a| (a + 1..rules.len()).step_by(2).map(move |b| (a, b)));
        let expected = differing.filter(|&(a, b)| conflict(&rules[a], &rules[b])).count();
        let verdicts = [" accept", " drop"].into_iter().cycle();
        let dir =
            with_rules(&lines(rules.iter().zip(verdicts).map(|(rule, end)| rule.nft() + end)));
        assert!(expected > 100);
        assert_eq!(conflicts(&dir, "rules").len(), expected);
    }
}

#[test]
fn the_plot_has_each_rule_marker_and_resolver_in_its_tuple() {
    let dir = with_rules(&format!("{CONFLICT}\nip6 saddr 2001:db8::/48 drop"));
    let plot = |options: &str| {
        dir.tsctl(&format!("check rules --plot plot.svg {options}")).ok();
        String::from_utf8(dir.read("plot.svg")).unwrap()
    };
    let svg = plot("--engine mirror");
    for part in ["IPv4 rules: 2", "(24, 8): 1", "IPv4 resolvers: 1", "(24, 24): 1", "(48, 0): 1"] {
        assert!(svg.contains(part), "no {part} in {svg}");
    }
    assert!(plot("").contains("IPv4 markers: 1") && plot("").contains("IPv4 resolvers: 0"));
    dir.tsctl("check rules --plot absent/plot.svg").fails(1, &["absent/plot.svg"]);
}
