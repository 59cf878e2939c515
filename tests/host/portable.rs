//! An image depends on its inputs alone, and not on where, when or by whom it was compiled.

use std::fs::File;
use std::time::SystemTime;

use tsfw_kit::classbench::lines;
use tsfw_kit::command::{Outcome, Workdir};
use tsfw_kit::files;
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::prefix::Family;

use crate::workdir;

const COMPILE: &str = "compile main.nft rules.v4 rules.classbench --block list -o image";

/// A directory with inputs of every format.
fn inputs() -> Workdir {
    let dir = workdir();
    for name in ["rules.nft", "rules.v4", "rules.classbench", "list"] {
        dir.write(name, std::fs::read(files::root().join("tests/stored").join(name)).unwrap());
    }
    dir.write("main.nft", "include \"./rules.nft\"\n");
    dir
}

#[test]
fn equal_input_gives_an_identical_image() {
    let (here, there) = (inputs(), inputs());
    for path in files::list(&there.path("")) {
        File::open(path).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    }
    for engine in ["auto", "diagonal", "mirror", "kdtree", "pruning", "splay"] {
        here.tsctl(&format!("{COMPILE} --engine {engine}")).ok();
        let mut command = there.command(env!("CARGO_BIN_EXE_tsctl"));
        command.args(COMPILE.split(' ')).args(["--engine", engine]).env_clear();
        command.envs([("LC_ALL", "tr_TR.UTF-8"), ("TZ", "Asia/Kathmandu"), ("USER", "nobody")]);
        Outcome::of(&mut command, b"").ok();
        assert!(here.read("image") == there.read("image"), "{engine}");
    }
}

#[test]
fn the_number_of_cpus_does_not_matter() {
    let dir = workdir();
    dir.write("rules", lines(generate::rules(40_000, Family::V4, Shape::Mixed, 1)));
    dir.tsctl("compile rules -o all").ok();
    let script =
        r#"cpu=$(taskset -cp $$ | grep -o '[0-9]*$'); taskset -c $cpu "$0" compile rules -o one"#;
    let mut command = dir.command("sh");
    Outcome::of(command.args(["-c", script, env!("CARGO_BIN_EXE_tsctl")]), b"").ok();
    assert!(dir.read("one") == dir.read("all"));
}
