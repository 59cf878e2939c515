//! Compiled images: reproducible, readable, and refused when damaged.

use serde_json::Value;
use tsfw_kit::classbench::{lines, Rule};
use tsfw_kit::command::Workdir;
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::prefix::Family;
use tsfw_kit::scan::Scan;
use tsfw_kit::trace;

use crate::workdir;

/// A directory with the files `rules` and `image`.
fn compiled() -> (Workdir, Vec<Rule>) {
    let rules = Family::ALL.map(|family| generate::rules(2_000, family, Shape::Mixed, 1)).concat();
    let dir = workdir();
    dir.write("rules", lines(&rules));
    dir.tsctl("compile rules -o image").ok();
    (dir, rules)
}

#[test]
fn compiling_twice_gives_the_same_bytes() {
    assert!(compiled().0.read("image") == compiled().0.read("image"));
}

#[test]
fn an_image_classifies_as_its_rules_do() {
    let (dir, rules) = compiled();
    let trace = trace::searching(&rules, 4_000, 1);
    dir.write("trace", lines(&trace));
    Scan::new(&rules).assert_agrees(
        &trace,
        false,
        &dir.tsctl("classify image trace").ok(),
        "image",
    );
}

#[test]
fn an_image_reads_back_unchanged() {
    let (dir, _) = compiled();
    let report: Value = dir.tsctl("check image --json").json();
    assert_eq!(report, dir.tsctl("check rules --json").json::<Value>());
    assert_eq!(report["image_bytes"], dir.read("image").len());
    dir.tsctl_with_input("compile - -o copy", dir.read("image")).ok();
    assert!(dir.read("copy") == dir.read("image"));
}

#[test]
fn a_damaged_image_is_refused() {
    let (dir, _) = compiled();
    let image = dir.read("image");
    for at in [20, image.len() / 3, image.len() / 2, image.len() - 1] {
        let mut flipped = image.clone();
        flipped[at] ^= 1;
        dir.write("flipped", flipped);
        dir.tsctl("check flipped").fails(1, &["flipped"]);
        dir.write("cut", &image[..at]);
        dir.tsctl("check cut").fails(1, &["cut"]);
    }
}

#[test]
fn a_failed_compile_keeps_the_old_image() {
    let (dir, _) = compiled();
    let image = dir.read("image");
    dir.write("rules", "@192.0.2.0/33");
    dir.tsctl("compile rules -o image").fails(1, &["rules:1"]);
    assert!(dir.read("image") == image);
}

#[test]
fn an_image_is_rebuilt_for_all_matches() {
    let (dir, rules) = compiled();
    dir.write("rules", dir.read("image"));
    dir.assert_classifies(&rules, &trace::searching(&rules, 1_000, 1), "", "image");
}

#[test]
fn an_image_mixes_with_other_inputs() {
    let dir = workdir();
    let table = "table inet t { map m { type inet_service : verdict; elements = { 1 : jump b }; }
        chain a { tcp dport vmap @m; }\n chain b { jump c; }\n chain c { drop; }\n }";
    dir.write("first", table);
    dir.write("second", table.replace("inet t", "inet u"));
    dir.write("list", "192.0.2.0/24\n");
    dir.tsctl("compile second -o image").ok();
    dir.tsctl("compile first second --block list -o whole").ok();
    dir.tsctl("compile first image --block list -o mixed").ok();
    assert!(dir.read("mixed") == dir.read("whole"));
    dir.tsctl("check second image").fails(1, &["image", "inet u"]);
}

#[test]
fn an_image_with_other_tables_is_rebuilt() {
    let (dir, _) = compiled();
    let mut image = dir.read("image");
    image.truncate(image.len() - 8);
    let word = |image: &[u8], at: usize| u32::from_le_bytes(image[at..at + 4].try_into().unwrap());
    let slots = word(&image, 12) as usize;
    let mut at = 16 + 4 * slots;
    for slot in 0..slots {
        image[at] ^= 0x80;
        at += word(&image, 16 + 4 * slot) as usize;
    }
    image.extend(xxhash_rust::xxh3::xxh3_64(&image).to_le_bytes());
    dir.write("other", image);
    dir.tsctl("compile other -o rebuilt").ok();
    assert!(dir.read("rebuilt") == dir.read("image"));
}
