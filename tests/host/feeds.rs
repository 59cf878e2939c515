//! Lists as feeds publish them block what they say, and nothing else.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::PathBuf;

use serde_json::{json, Value};
use tsfw_kit::command::Workdir;
use tsfw_kit::files;
use tsfw_kit::prefix::Prefix;

use crate::workdir;

/// Addresses that the files have in places where they are no entries, or that a misreading hits.
const BYSTANDERS: [&str; 9] = [
    "1.2.3.4",
    "192.0.2.1",
    "192.0.2.2",
    "192.0.2.3",
    "198.41.100.7",
    "198.51.100.7",
    "203.0.113.9",
    "203.0.113.64",
    "203.0.113.255",
];

fn cases() -> PathBuf {
    files::root().join("tests/cases/lists")
}

fn with_cases() -> Workdir {
    let dir = workdir();
    for path in files::list(&cases()) {
        dir.link(path.file_name().unwrap().to_str().unwrap(), &path);
    }
    dir
}

/// The first and the last address of an address, a prefix or a range.
fn ends(text: &str) -> [IpAddr; 2] {
    if text.contains('/') {
        let prefix: Prefix = text.parse().ok().unwrap();
        let inside = || prefix.edges().into_iter().filter(|&edge| prefix.contains(edge));
        return [inside().min().unwrap(), inside().max().unwrap()];
    }
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    [first, last].map(|end| end.parse().unwrap())
}

fn neighbours(address: IpAddr) -> [IpAddr; 3] {
    [-1, 0, 1].map(|step: i8| match address {
        IpAddr::V4(it) => IpAddr::V4(it.to_bits().saturating_add_signed(step.into()).into()),
        IpAddr::V6(it) => IpAddr::V6(it.to_bits().saturating_add_signed(step.into()).into()),
    })
}

fn explain(dir: &Workdir, arguments: &str, packet: &str) -> Value {
    dir.tsctl_ending_in(&format!("explain {arguments} --json --packet"), packet).json()
}

fn drops(dir: &Workdir, arguments: &str, source: IpAddr) -> bool {
    let packet = match source {
        IpAddr::V4(_) => format!("tcp {source}:4000 > 192.0.2.99:443"),
        IpAddr::V6(_) => format!("tcp [{source}]:4000 > [2001:db8::99]:443"),
    };
    explain(dir, arguments, &packet)["verdict"] == "drop"
}

/// Runs one row of the table, and says what is wrong.
fn run(dir: &Workdir, row: &str) -> Result<(), String> {
    let mut cells = row.split('\t');
    let [file, arguments, expected, blocked, says] = [(); 5].map(|()| cells.next().unwrap_or(""));
    let arguments = arguments.replace("{}", file);
    let checked = dir.tsctl(&format!("check {arguments}"));
    let outcome = match checked.status {
        Some(0) if checked.stderr.is_empty() => "loads",
        Some(0) => "warns",
        Some(1) => "refused",
        _ => "crashed",
    };
    let is_said = |phrase: &str| match phrase.strip_prefix('!') {
        Some(phrase) => !checked.stderr.contains(phrase),
        None => checked.stderr.contains(phrase),
    };
    if outcome != expected || !says.split(" & ").all(is_said) {
        return Err(format!("{outcome}:\n{}", checked.stderr));
    }
    if outcome == "refused" {
        return Ok(());
    }
    let ranges = Vec::from_iter(blocked.split_whitespace().map(ends));
    let edges = ranges.iter().flatten().flat_map(|&end| neighbours(end));
    for source in BTreeSet::from_iter(edges.chain(BYSTANDERS.map(|it| it.parse().unwrap()))) {
        let is_listed = ranges.iter().any(|&[first, last]| (first..=last).contains(&source));
        if drops(dir, &arguments, source) != is_listed {
            return Err(format!("{source} is {}", if is_listed { "let in" } else { "dropped" }));
        }
    }
    Ok(())
}

#[test]
fn every_case_has_its_outcome() {
    let (dir, table) = (with_cases(), files::read(&cases().join("cases.tsv")).unwrap());
    let rows = Vec::from_iter(table.lines().filter(|row| !row.starts_with('#')));
    assert!(rows.len() > 100);
    let failure = |row: &&str| run(&dir, row).err().map(|why| format!("{row}\n{why}\n"));
    let failures = String::from_iter(rows.iter().filter_map(failure));
    assert!(failures.is_empty(), "{failures}");
}

#[test]
fn an_archive_that_is_cut_short_is_refused() {
    let dir = workdir();
    for name in ["list.txt.xz", "list.txt.zst", "list.txt.bz2", "list.zip", "list.tar.gz"] {
        let whole = std::fs::read(cases().join(name)).unwrap();
        for len in [whole.len() / 2, whole.len() - 3] {
            dir.write("cut", &whole[..len]);
            dir.tsctl("check --block cut --skip-invalid --allow-empty").fails(1, &["cut short"]);
        }
    }
}

#[test]
fn an_entry_is_cited_with_its_own_line() {
    let dir = with_cases();
    for (file, place) in [
        ("aws-ranges.json", json!(["aws-ranges.json", 11])),
        ("drop-lines.json", json!(["drop-lines.json", 2])),
        ("dshield-titles.txt", json!(["dshield-titles.txt", 5])),
    ] {
        let report = explain(&dir, &format!("--block {file}"), "tcp 203.0.113.70:1 > 192.0.2.1:1");
        assert_eq!(json!([report["rule"]["file"], report["rule"]["line"]]), place);
    }
}

#[test]
fn destinations_are_blocked_when_sent_to_or_forwarded_to() {
    let dir = workdir();
    dir.write("servers", "2001:db8:bad::/48\n203.0.113.0/24\n");
    dir.write("allow", "203.0.113.7\n192.0.2.1\n");
    let ruling = |packet: &str| {
        let report = explain(&dir, "--block-to servers --allow allow", packet);
        json!([report["verdict"], report["rule"]["file"], report["rule"]["line"]])
    };
    for hook in ["output", "forward"] {
        let to = |ends: &str| ruling(&format!("tcp {ends}:443 hook {hook}"));
        assert_eq!(to("192.0.2.1:1 > 203.0.113.9"), json!(["drop", "servers", 2]));
        assert_eq!(to("[2001:db8::1]:1 > [2001:db8:bad::5]"), json!(["drop", "servers", 1]));
        assert_eq!(to("192.0.2.1:1 > 203.0.113.7"), json!(["accept", "allow", 1]));
        assert_eq!(to("203.0.113.9:1 > 192.0.2.2")[0], "accept");
    }
}
