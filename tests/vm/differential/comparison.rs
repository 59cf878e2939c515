//! Runs some cases, and makes sure that they have shown enough.

use std::io::Write;

use tsfw_kit::files;

use super::case::{Case, Coverage};

/// How many times more the long form does than the short one.
pub fn effort() -> usize {
    if files::thorough() {
        5
    } else {
        1
    }
}

/// Compares `cases`, and asserts that packets matched `percent` of the rules aimed at, or more.
///
/// Returns the coverage of each.
pub fn compare(what: &str, cases: impl Iterator<Item = Case>, percent: usize) -> Vec<Coverage> {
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
    results
}
