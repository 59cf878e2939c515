//! What the installer relies on in `tsctl`. Its own part is tested in `tests/install.rs`.

use tsfw_kit::command::Outcome;
use tsfw_kit::netlink::FORMAT;

use crate::workdir;

#[test]
fn tsctl_tells_the_version_of_its_tables() {
    assert_eq!(workdir().tsctl("--tables-version").ok(), format!("{FORMAT}\n"));
}

#[test]
fn a_variable_can_ask_for_filter_only() {
    let dir = workdir();
    dir.write(
        "rules",
        "table ip nat { chain c { type nat hook postrouting priority 100; masquerade; }; }",
    );
    let check = |value: &str| {
        let mut tsctl = dir.command(env!("CARGO_BIN_EXE_tsctl"));
        Outcome::of(tsctl.args(["check", "rules"]).env("TSFW_FILTER_ONLY", value), b"").stderr
    };
    assert!(check("1").contains("as --filter-only asks"));
    assert_eq!(check("1"), dir.tsctl("check rules --filter-only").stderr);
    for unset in ["", "0"] {
        assert!(!check(unset).contains("as --filter-only asks"), "{unset:?}");
    }
}
