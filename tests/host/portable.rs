//! An image depends on its inputs alone, and not on where, when or by whom it was compiled.

use std::fs::File;
use std::time::SystemTime;

use tsfw_kit::command::{Outcome, Workdir};
use tsfw_kit::files;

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
