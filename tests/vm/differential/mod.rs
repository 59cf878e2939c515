//! The same packets go through iptables or nft in one namespace and through tsfw in another.
//!
//! What gets through, what is answered and logged, and each rule's counts must agree.
//! `TSFW_THOROUGH=1` takes more rulesets, and more packets for each.

mod aim;
mod beside;
mod case;
mod flow;
mod random;
mod reference;
mod rig;

use std::io::Write;

use tsfw_kit::files;
use tsfw_kit::host::Host;

use self::case::{Case, Coverage};
use self::reference::Tool;

fn effort() -> usize {
    if files::thorough() {
        5
    } else {
        1
    }
}

/// Compares `cases`, and asserts that packets matched `percent` of the rules aimed at, or more.
fn compare(what: &str, cases: impl Iterator<Item = Case>, percent: usize) {
    let (mut results, mut failed) = (Vec::new(), Vec::new());
    for case in cases {
        match std::panic::catch_unwind(|| case.compare()) {
            Ok(coverage) => results.push(coverage),
            Err(_) => failed.push(case.name),
        }
    }
    let total = |of: fn(&Coverage) -> usize| results.iter().map(of).sum::<usize>();
    let (rules, hit) = (total(|it| it.rules), total(|it| it.hit));
    let (packets, vanished) = (total(|it| it.packets), total(|it| it.vanished));
    let count = results.len();
    let report = format!("{what}: {count} rulesets, {hit} of {rules} rules hit, {vanished} of {packets} packets vanished\n");
    // Unlike `eprint!`, this gets past the test runner's capture.
    std::io::stderr().write_all(report.as_bytes()).unwrap();
    assert!(failed.is_empty(), "tsfw and the tool differ on {failed:#?}");
    assert!(hit * 100 >= total(|it| it.aimed) * percent, "{report}");
    assert!((packets / 20..packets * 19 / 20).contains(&vanished), "{report}");
}

fn compare_random(tool: Tool, count: usize) {
    let cases = (0..(count * effort() * effort().div_ceil(2)) as u64).map(|seed| {
        let (rules, sets) = random::ruleset(tool, seed);
        let (name, theirs) =
            (format!("{tool:?}, seed {seed}"), |_: &Host, rules: &str| rules.into());
        Case { name, tool, rules, theirs, sets, flows: (8, usize::MAX), exits: 2 }
    });
    compare(&format!("random {tool:?}"), cases, 40);
}

#[test]
fn random_iptables() {
    compare_random(Tool::Iptables, 2);
}

#[test]
fn random_ip6tables() {
    compare_random(Tool::Ip6tables, 2);
}

#[test]
fn random_nft() {
    compare_random(Tool::Nft, 4);
}

/// Rules that mean something else than they seem to, and that the generator does not write.
#[test]
fn traps() {
    let rules = r#"udp dport 1 log prefix "udp" group 7 counter accept
        th dport 2 log prefix "reset" group 7 counter reject with tcp reset
        th dport 3 log prefix "icmp" group 7 counter reject with icmp host-prohibited
        th dport 4 limit rate 1/day burst 2 packets counter reject with icmpv6 no-route
        udp dport 010 counter drop
        tcp dport 5 continue counter drop
        tcp dport 6 tcp flags & (syn | ack) syn counter drop
        ip saddr & 255.0.0.255 != 192.0.0.1 udp dport 9 counter drop"#;
    let case = Case {
        name: "traps".into(),
        tool: Tool::Nft,
        rules: tsfw_kit::nft::chain("prerouting", "accept", rules),
        theirs: |_, rules| rules.into(),
        sets: String::new(),
        flows: (12, usize::MAX),
        exits: 1,
    };
    compare("traps", [case].into_iter(), 70);
}

/// Makes rates so low and memories so long that no outcome hangs on the time.
fn timeless(text: &str) -> String {
    let mut before = "";
    let words = text.split_inclusive([' ', '\n']).map(|word| {
        let end = &word[word.trim_end().len()..];
        match std::mem::replace(&mut before, word.trim()) {
            "--limit" | "rate" if word.contains('/') => format!("1/minute{end}"),
            "--seconds" => format!("3600{end}"),
            _ => word.into(),
        }
    });
    words.collect()
}

/// The rulesets under `directory` that tsfw takes, and that have rules and a base chain.
///
/// The short form looks at one file in `stride`.
fn published(directory: &str, stride: usize) -> impl Iterator<Item = Case> {
    let dir = tsfw_kit::command::Workdir::new("tsctl");
    let paths = files::shared(directory).map(|root| files::walk(&root)).unwrap_or_default();
    paths.into_iter().step_by(if files::thorough() { 1 } else { stride }).filter_map(move |path| {
        let rules = timeless(&files::fill_blanks(&files::read(&path).unwrap()));
        let name = path.display().to_string();
        let named = rules.split("--match-set ").skip(1).filter_map(|rest| rest.split(' ').next());
        let sets: String = named
            .map(|set| format!("create {set} hash:net -exist\nadd {set} 198.19.0.0/21 -exist\n"))
            .collect();
        dir.write("rules", format!("{sets}{rules}"));
        let check = dir.tsctl("check --json rules");
        let report = (check.status == Some(0)).then(|| check.json::<serde_json::Value>());
        let is_attached = directory == "iptables" || rules.contains("type filter hook");
        report.filter(|report| report["rules"] != 0 && is_attached)?;
        let (tool, theirs): (_, fn(&Host, &str) -> String) = match () {
            _ if directory == "nftables" => (Tool::Nft, counted),
            _ if rules.contains("by ip6tables") || name.ends_with("v6") => {
                (Tool::Ip6tables, |_, rules| rules.into())
            }
            _ => (Tool::Iptables, |_, rules| rules.into()),
        };
        let flows = (3 * effort(), 300 * effort() * effort());
        Some(Case { name, tool, rules, theirs, sets, flows, exits: effort() })
    })
}

/// `script` as nft lists it, with a counter in each rule. tsfw must take that listing too.
fn counted(host: &Host, script: &str) -> String {
    host.dir.write("script", format!("add table filter\n{script}\n"));
    let listing = host.sh("nft -f script; exec nft list ruleset").ok();
    host.dir.tsctl_with_input("check -", &listing).ok();
    format!("flush ruleset\n{}", reference::with_counters(&listing))
}

#[test]
fn published_dumps() {
    if files::shared("iptables").is_some() {
        compare("published dumps", published("iptables", 4), 35);
    }
}

#[test]
fn published_scripts() {
    if files::shared("nftables").is_some() {
        compare("published scripts", published("nftables", 1), 30);
    }
}
