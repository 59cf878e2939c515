//! The part of `bench/changes` that needs the inside of `tsctl`. These are no tests.
//!
//! Starting `tsctl` 50,000 times under emulation takes hours. So [`age`] makes
//! the same transactions natively, and [`lookups`] times what they leave behind.

use std::hint::black_box;
use std::time::Instant;

use tsfw_datapath::host::Detached;
use tsfw_datapath::key::Key;
use tsfw_datapath::walk::Walk;

use super::tests::Loaded;
use crate::engine::Engine;
use crate::image::{chain_slot, Image};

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

/// Prints the nanoseconds that a walk takes through JOB.fresh and JOB.changed, over JOB.trace.
#[test]
#[ignore = "bench/changes runs it"]
fn lookups() {
    let trace = crate::read::trace(file("trace")).unwrap();
    let time = |extension| {
        let image = Image::from_file(&std::fs::read(file(extension)).unwrap()).unwrap();
        let keys: Vec<Key> = trace.iter().map(Key::from).collect();
        let pass = |_| {
            let (mut keys, start) = (keys.clone(), Instant::now());
            for key in &mut keys {
                black_box(Walk::new(&image.segments[..], &mut Detached, key).decide(chain_slot(0)));
            }
            start.elapsed()
        };
        (0..3).map(pass).min().unwrap().as_nanos() / trace.len() as u128
    };
    println!("\nlookups {} {}", time("fresh"), time("changed"));
}
