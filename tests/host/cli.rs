//! What scripts rely on: exit statuses, error messages and JSON keys.

use serde_json::Value;
use tsfw_kit::{files, nft};

use crate::workdir;

const RULE: &str = "@192.0.2.0/24 198.51.100.0/24 0 : 65535 22 : 22 0x06/0xFF\n";

#[test]
fn wrong_usage_is_status_2() {
    let dir = workdir();
    dir.write("rules", RULE);
    dir.tsctl("frobnicate").fails(2, &["frobnicate"]);
    dir.tsctl("check").fails(2, &[]);
    dir.tsctl("check rules --fast").fails(2, &["--fast"]);
    dir.tsctl("check rules --engine steam").fails(2, &["steam", "auto"]);
    dir.tsctl("check rules --policy maybe").fails(2, &["maybe"]);
    dir.tsctl("compile rules").fails(2, &["--output"]);
    dir.tsctl("classify rules").fails(2, &["TRACE"]);
}

#[test]
fn help_and_version_are_results() {
    let help = workdir().tsctl("--help").ok();
    for command in ["load", "check", "compile", "show", "flush", "classify", "bench"] {
        assert!(help.contains(&format!("\n  {command} ")), "no {command} in {help}");
    }
    assert!(workdir().tsctl("--version").ok().contains(env!("CARGO_PKG_VERSION")));
}

#[test]
fn unusable_files_are_named() {
    let dir = workdir();
    dir.write("rules", RULE);
    dir.tsctl("check absent.nft").fails(1, &["absent.nft"]);
    dir.tsctl("check --block absent.txt").fails(1, &["absent.txt"]);
    dir.tsctl("classify rules absent.trace").fails(1, &["absent.trace"]);
    dir.tsctl("compile rules -o absent/image").fails(1, &["absent/image"]);
}

#[test]
fn errors_show_file_line_and_value() {
    let dir = workdir();
    dir.write("rules", RULE);
    let input = |rules| nft::chain("input", "accept", rules);
    for (command, content, line, value) in [
        ("check", format!("{RULE}{}", RULE.replace("22 : 22", "22 : 65536")), 2, "65536"),
        ("check", input("accept\nip saddr 192.0.2.256 drop"), 5, "192.0.2.256"),
        ("check", input("ip saddr @nowhere drop"), 4, "nowhere"),
        ("check", input("tcp dport 80 tproxy to :8080"), 4, "tproxy"),
        ("check --block", "192.0.2.1\n\n192.0.2.0/33\n".into(), 3, "192.0.2.0/33"),
        ("classify rules", "1 2 3 4 6\n1 2 3 4 256\n".into(), 2, "256"),
    ] {
        dir.write("bad", content);
        dir.tsctl(&format!("{command} bad")).fails(1, &[&format!("bad:{line}"), value]);
    }
}

#[test]
fn check_reports_its_keys() {
    let report: Value = workdir().tsctl_with_input("check - --json", RULE.repeat(3)).json();
    assert_eq!(report["rules"], 3);
    for key in ["tuples", "markers", "resolvers", "image_bytes", "max_probes"] {
        assert!(report[key].is_u64(), "no {key} in {report}");
    }
    assert!(report["warnings"].is_array());
}

#[test]
fn bench_reports_its_keys() {
    let dir = workdir();
    dir.write("rules", RULE);
    dir.write("trace", "1 2 3 4 6\n".repeat(100));
    let report: Value = dir.tsctl("bench rules trace --json").json();
    for key in ["ns_per_lookup", "compile_seconds", "image_bytes"] {
        assert!(report[key].as_f64().is_some_and(|value| value > 0.0), "no {key} in {report}");
    }
}

#[test]
fn overlapping_prefixes_are_legal() {
    let dir = workdir();
    dir.write("list", "10.0.0.0/8\n10.1.0.0/16\n10.1.0.0/16\n");
    dir.write("rules", nft::chain("input", "accept", "ip saddr { 10.0.0.0/8, 10.1.0.0/16 } drop"));
    dir.tsctl("check rules --block list").ok();
}

#[test]
fn the_examples_compile_without_warnings() {
    let mut examples = files::list(&files::root().join("examples"));
    examples.retain(|path| path.extension().is_some_and(|extension| extension == "nft"));
    assert!(!examples.is_empty());
    for example in examples {
        let dir = workdir();
        dir.link("example.nft", &example);
        let report: Value = dir.tsctl("check example.nft --json").json();
        assert_eq!(report["warnings"], Value::Array(vec![]), "{}", example.display());
    }
}
