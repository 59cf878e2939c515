//! Seeded fuzzing: whatever is done to a valid input, the answer is a result or a refusal.
//!
//! Each target runs a fixed number of rounds. `make fuzz` gives it `TSFW_FUZZ_SECONDS`
//! of CPU time instead, and another `TSFW_FUZZ_SEED`.

mod lookup;
mod packet;
mod readers;

use std::panic::{catch_unwind, AssertUnwindSafe};
use std::time::Duration;

use clap::Parser;
use fastrand::Rng;
use nix::time::ClockId;
use tempfile::NamedTempFile;
use tsfw_common::diagnostic::Result;
use tsfw_compile::{compile, Options};
use tsfw_image::Image;
use tsfw_kit::mutate::pick;
use tsfw_kit::{files, samples};
use tsfw_model::Ruleset;
use tsfw_syntax::{restore, Input, Inputs};

/// How many accepted inputs are kept to be damaged further.
const POOL: usize = 64;
/// A long run goes on after a failure, up to this many.
const MAX_FAILURES: usize = 12;
/// In a long run, an input that takes so long has failed.
const PATIENCE: Duration = Duration::from_secs(30);

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect(name))
}

/// The CPU time that this thread has had, which a busy machine does not stretch.
fn worked() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap().into()
}

/// For a long run, the small public files under `directory`. None has the reader open others.
fn public(directory: &str) -> Vec<Vec<u8>> {
    let root = setting("TSFW_FUZZ_SECONDS").and_then(|_| files::shared(directory));
    let paths = root.into_iter().flat_map(|root| files::walk(&root));
    let all = paths.map(|path| std::fs::read(path).unwrap());
    all.filter(|file| file.len() < 6_000 && memchr::memmem::find(file, b"include").is_none())
        .collect()
}

/// Hands `target` damaged `samples`. It says whether it accepted one, and panics on a finding.
fn run<T: Clone>(
    rounds: usize,
    samples: &[T],
    damage: impl Fn(&T, &mut Rng) -> T,
    target: impl Fn(&T) -> bool,
    to_file: impl Fn(&T) -> Vec<u8>,
) {
    assert!(samples.iter().all(&target), "a sample is refused as it is");
    let seed = setting("TSFW_FUZZ_SEED").unwrap_or(1);
    let time = setting("TSFW_FUZZ_SECONDS").map(Duration::from_secs);
    let rng = &mut Rng::with_seed(seed);
    let (mut pool, mut failures) =
        (Vec::from_iter(samples.iter().cycle().take(POOL).cloned()), vec![]);
    let ([mut accepted, mut refused], mut spent) = ([0; 2], worked());
    while time.map_or(accepted + refused < rounds, |time| spent < time)
        && failures.len() < MAX_FAILURES
    {
        let input = damage(pick(if rng.bool() { samples } else { &pool }, rng), rng);
        let timed = || {
            let (accepted, before) = (target(&input), std::mem::replace(&mut spent, worked()));
            assert!(time.is_none() || spent - before < PATIENCE, "it takes too long");
            accepted
        };
        match catch_unwind(AssertUnwindSafe(timed)) {
            Ok(true) => (accepted, pool[rng.usize(..POOL)]) = (accepted + 1, input),
            Ok(false) => refused += 1,
            Err(_) => failures.push(file(&to_file(&input)).keep().unwrap().1),
        }
    }
    let name = std::thread::current().name().unwrap_or_default().to_owned();
    println!("{name}: seed {seed}, {accepted} accepted, {refused} refused");
    assert!(failures.is_empty(), "these inputs fail: {failures:?}");
    assert!(accepted > 0 && refused > 0, "the damage is too much or too little");
}

fn file(bytes: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::with_prefix("tsfw-fuzz-").unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

/// Compiles a file of `bytes`, whose name follows `arguments` on the command line.
fn build(arguments: &[&str], bytes: &[u8]) -> Result<(Ruleset, Image)> {
    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        inputs: Inputs,
        #[command(flatten)]
        options: Options,
    }
    let file = file(bytes);
    let line = Line::parse_from([&["tsctl"], arguments, &[file.path().to_str().unwrap()]].concat());
    let mut ruleset = Ruleset::default();
    match line.inputs.read(&mut Vec::new())? {
        Input::Rules(rules) => ruleset = rules,
        Input::Image(image) => restore(&image, &mut ruleset)?,
    }
    let image = compile(&ruleset, line.options)?;
    image.verify().expect("the module would refuse what was compiled");
    Ok((ruleset, image))
}

fn images() -> Vec<Image> {
    let image = |(rules, engine): (String, _)| build(&["--engine", engine], rules.as_bytes());
    samples::rulesets().into_iter().map(|sample| image(sample).unwrap().1).collect()
}
