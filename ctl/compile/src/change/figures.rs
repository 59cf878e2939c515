//! The part of `bench/changes` that needs the inside of `tsctl`. This is no test.
//!
//! Starting `tsctl` 50,000 times under emulation takes hours, so [`age`] makes
//! the same transactions natively.

use tsfw_classify::Engine;

use super::tests::Loaded;

/// The path of a file of the job that `TSFW_JOB` names.
fn file(extension: &str) -> String {
    format!("{}.{extension}", std::env::var("TSFW_JOB").expect("bench/changes sets TSFW_JOB"))
}

/// Makes each line of JOB.changes a transaction on JOB.rules, and compiles the result afresh too.
#[test]
#[ignore = "bench/changes runs it"]
fn age() {
    let [rules, changes] =
        ["rules", "changes"].map(|it| std::fs::read_to_string(file(it)).unwrap());
    let mut loaded = Loaded::new(&rules, Engine::Auto);
    changes.lines().for_each(|command| drop(loaded.change(command).unwrap()));
    std::fs::write(file("changed"), loaded.image.to_file()).unwrap();
    std::fs::write(file("fresh"), Loaded::new(&loaded.save(), Engine::Auto).image.to_file())
        .unwrap();
}
