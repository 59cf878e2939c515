//! `tsctl classify` equals a linear scan.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use tsfw_kit::classbench::{lines, parse, Header, Rule};
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::prefix::Family;
use tsfw_kit::scan::Scan;
use tsfw_kit::trace::{self, Style};
use tsfw_kit::{files, nft};

use crate::workdir;

fn agrees(rules: &[Rule], trace: &[Header], what: &str) {
    let dir = workdir();
    dir.write("rules", lines(rules));
    dir.assert_classifies(rules, trace, "", what);
}

/// Checks the twelve ClassBench families at the size that their files' names end in.
fn public_sets(ending: &str, headers: usize) {
    for path in files::classbench(ending) {
        let (dir, rules) = (workdir(), parse(&files::read(&path).unwrap()).unwrap());
        dir.link("rules", &path);
        dir.assert_classifies(
            &rules,
            &trace::searching(&rules, headers, 1),
            "",
            &path.to_string_lossy(),
        );
    }
}

#[test]
fn public_sets_of_1k() {
    public_sets("_1k", 10_000);
}

#[test]
fn public_sets_of_10k() {
    public_sets("_10k", 10_000);
}

#[test]
fn public_sets_of_100k() {
    public_sets("_100k.gz", 2_000);
}

#[test]
fn a_trace_by_classbench_itself() {
    let Some(directory) = files::shared("classbench/traced") else { return };
    let dir = workdir();
    let [rules, trace] = ["fw_1k", "fw_1k_trace"].map(|name| {
        dir.link(name, &directory.join(name));
        files::read(&directory.join(name)).unwrap()
    });
    let (rules, trace) = (parse(&rules).unwrap(), parse(&trace).unwrap());
    let printed = dir.tsctl("classify fw_1k fw_1k_trace").ok();
    Scan::new(&rules).assert_agrees(&trace, false, &printed, "fw_1k");
}

#[test]
fn generated_sets_of_every_shape() {
    for family in Family::ALL {
        for shape in Shape::ALL {
            let count = if shape == Shape::Tangle { 2_000 } else { 20_000 };
            let rules = generate::rules(count, family, shape, 1);
            agrees(&rules, &trace::searching(&rules, 4_000, 1), &format!("{family:?} {shape:?}"));
        }
    }
}

#[test]
fn both_families_in_one_file() {
    let [v4, v6] = Family::ALL.map(|family| generate::rules(300, family, Shape::Tangle, 1));
    let rules: Vec<_> = v4.into_iter().zip(v6).flat_map(<[Rule; 2]>::from).collect();
    agrees(&rules, &trace::searching(&rules, 4_000, 1), "interleaved");
}

#[test]
fn rules_leave_the_other_family_alone() {
    let [v4, v6] = Family::ALL.map(|family| generate::rules(300, family, Shape::Tangle, 2));
    agrees(&v4, &trace::headers(&v6, 1_000, Style::Edges, 1), "IPv4 rules");
    agrees(&v6, &trace::headers(&v4, 1_000, Style::Edges, 1), "IPv6 rules");
}

#[test]
fn the_same_rules_in_nftables_syntax() {
    for family in Family::ALL {
        let (dir, rules) = (workdir(), generate::rules(1_000, family, Shape::Tangle, 3));
        let body = lines(rules.iter().map(|rule| rule.nft() + " drop"));
        dir.write("rules", nft::chain("input", "accept", &body));
        dir.assert_classifies(&rules, &trace::searching(&rules, 4_000, 1), "", "nftables");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn random_sets(
        count in prop_oneof![1..10usize, 10..500usize],
        family in select(&Family::ALL[..]),
        shape in prop_oneof![Just(Shape::Tangle), select(&Shape::ALL[..])],
        seed: u64,
    ) {
        let rules = generate::rules(count, family, shape, seed);
        agrees(&rules, &trace::searching(&rules, 1_000, seed), "random");
    }
}
