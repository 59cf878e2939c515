//! Each paper's engine equals a linear scan.

use std::net::Ipv6Addr;

use serde_json::Value;
use tsfw_kit::classbench::{lines, parse};
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::prefix::Family;
use tsfw_kit::{files, trace, PAPERS};

use crate::workdir;

fn public_sets(engine: &str) {
    for path in ["_1k", "_10k"].into_iter().flat_map(files::classbench) {
        let (dir, rules) = (workdir(), parse(&files::read(&path).unwrap()).unwrap());
        dir.link("rules", &path);
        let (options, what) = (format!("--engine {engine}"), path.to_string_lossy());
        dir.assert_classifies(&rules, &trace::searching(&rules, 2_000, 1), &options, &what);
    }
}

#[test]
fn diagonal_on_the_public_sets() {
    public_sets("diagonal");
}

#[test]
fn mirror_on_the_public_sets() {
    public_sets("mirror");
}

#[test]
fn kdtree_on_the_public_sets() {
    public_sets("kdtree");
}

#[test]
fn pruning_on_the_public_sets() {
    public_sets("pruning");
}

#[test]
fn splay_on_the_public_sets() {
    public_sets("splay");
}

#[test]
fn random_sets_of_both_families() {
    let dir = workdir();
    let counts = [1, 2, 5, 20, 100, 700].into_iter().cycle();
    for (seed, count) in (0..if files::thorough() { 240 } else { 24 }).zip(counts) {
        let shape = Shape::ALL[seed as usize / 6 % Shape::ALL.len()];
        let rules = Family::ALL.map(|family| generate::rules(count, family, shape, seed)).concat();
        let trace = trace::searching(&rules, 1_000, seed);
        dir.write("rules", lines(&rules));
        for engine in PAPERS {
            let (options, what) = (format!("--engine {engine}"), format!("seed {seed}"));
            dir.assert_classifies(&rules, &trace, &options, &what);
        }
    }
}

/// Taken whole, these rules would need a million resolvers or markers.
#[test]
fn check_says_when_the_rules_were_partitioned() {
    let dir = workdir();
    let rule = |n: u32| {
        let own = format!("10.{}.{}.0/24", n / 256, n % 256);
        let [from, to] = if n < 1_000 { [&own, "10.0.0.0/8"] } else { ["10.0.0.0/8", &own] };
        format!("@{from} {to} 0 : 65535 0 : 65535 0x00/0x00")
    };
    dir.write("rules", lines((0..2_000).map(rule)));
    for (engine, partitions) in [("diagonal", 1), ("mirror", 2), ("kdtree", 2), ("pruning", 2)] {
        let report: Value = dir.tsctl(&format!("check rules --engine {engine} --json")).json();
        assert_eq!(report["partitions"], partitions, "{engine}");
        assert!(report["image_bytes"].as_u64().unwrap() < 1 << 20, "{report}");
    }
    assert!(dir.tsctl("check rules --engine mirror").ok().contains("mirror, in 2 partitions"));
}

/// Each prefix is zeros and a one, so no two tuples share the bits that tell their rules apart.
#[test]
fn auto_takes_the_diagonal_search_where_tuples_are_many() {
    let prefixes = || (1..=128).step_by(3).map(|len| (Ipv6Addr::from_bits(1 << (128 - len)), len));
    let text = lines(prefixes().flat_map(|(source, s)| {
        prefixes()
            .map(move |(to, t)| format!("@{source}/{s} {to}/{t} 0 : 65535 0 : 65535 0x00/0x00"))
    }));
    let (dir, rules) = (workdir(), parse(&text).unwrap());
    dir.write("rules", text);
    dir.assert_classifies(&rules, &trace::searching(&rules, 4_000, 1), "", "auto");
    let report: Value = dir.tsctl("check rules --json").json();
    assert_eq!(report["partitions"], 2, "{report}");
    assert!(report["tuples"].as_u64() > Some(1_000), "{report}");
}
