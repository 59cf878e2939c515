//! People's own firewalls load, or are refused by name.

use serde_json::Value;
use tsfw_kit::files;

use crate::workdir;

/// How many files under `directory` load. Each of the others must name a line, and a word on it.
fn loading(directory: &str) -> Option<usize> {
    let dir = workdir();
    let loads = |text: &String| {
        dir.write("rules", text);
        let outcome = dir.tsctl("check rules");
        if outcome.status != Some(0) {
            let error = outcome.stderr.split("error: rules:").nth(1).expect(&outcome.stderr);
            let line: usize = error.split(':').next().unwrap().parse().unwrap();
            let name = error.split('`').nth(1).unwrap();
            assert!(text.lines().nth(line - 1).unwrap().contains(name), "{error}");
        }
        outcome.status == Some(0)
    };
    let paths = files::walk(&files::shared(directory)?);
    Some(
        paths
            .iter()
            .map(|path| files::fill_blanks(&files::read(path).unwrap()))
            .filter(loads)
            .count(),
    )
}

#[test]
fn published_dumps_load() {
    assert!(loading("iptables").is_none_or(|count| count >= 40));
}

#[test]
fn published_scripts_load() {
    // The other four change packets, or have a line that is not nftables.
    assert!(loading("nftables").is_none_or(|count| count >= 7));
}

#[test]
fn long_chains_of_interfaces_macs_and_states_are_not_walked() {
    const STATES: [&str; 4] = ["NEW", "ESTABLISHED", "RELATED,ESTABLISHED", "INVALID,UNTRACKED"];
    let rules: [fn(usize) -> String; 5] = [
        |n| format!("-i veth{n}"),
        |n| format!("-i vlan{} -o vlan{}", n / 70, n % 70),
        |n| format!("-m mac --mac-source 02:00:00:00:{:02x}:{:02x}", n >> 8, n & 0xff),
        |n| format!("-m state --state {}", STATES[n % 4]),
        |n| format!("-i tap{} -p tcp -m state --state {} -m tcp --dport 22", n / 4, STATES[n % 4]),
    ];
    let dir = workdir();
    for rule in rules {
        let lines: String =
            (0..5000).map(|n| format!("-A FORWARD {} -j DROP\n", rule(n))).collect();
        dir.write("rules.v4", format!("*filter\n{lines}COMMIT\n"));
        let report: Value = dir.tsctl("check --json rules.v4").json();
        assert_eq!(report["rules"], 5000);
        assert!(report["max_candidates"].as_u64().unwrap() <= 32, "{}: {report}", rule(0));
    }
}

#[test]
fn dumps_sets_and_lists_load_together() {
    let dir = workdir();
    let dump = "*filter\n-A INPUT -m set --match-set bad src -j DROP\nCOMMIT\n";
    dir.write("rules.v4", dump);
    dir.write("rules.v6", dump);
    dir.write("list", "192.0.2.1\n2001:db8::1\n");
    dir.tsctl("check rules.v4").fails(1, &["rules.v4:2", "`bad`", "--set bad=LIST"]);
    let report: Value = dir.tsctl("check --json rules.v6 rules.v4 --set bad=list").json();
    assert_eq!((&report["rules"], &report["warnings"]), (&2.into(), &Value::Array(vec![])));
}
