//! Rules are refused at the hooks where the kernel refuses them.

use serde_json::Value;
use tsfw_kit::{files, nft};

use crate::workdir;

#[test]
fn reject_is_refused_in_postrouting_and_behind_it() {
    let dir = workdir();
    for rule in ["reject", "jump no", "goto via", "ip ttl vmap { 1 : jump no }", "mark vmap @m"] {
        for hook in ["prerouting", "input", "forward", "output", "postrouting"] {
            let others = "table inet t { chain no { reject; }; chain via { jump no; }
                map m { type mark : verdict; elements = { 1 : goto via }; }; }";
            dir.write("rules", format!("{}\n{others}", nft::chain(hook, "accept", rule)));
            match hook {
                "postrouting" => dir.tsctl("check rules").fails(1, &["`reject`", "postrouting"]),
                _ => drop(dir.tsctl("check rules").ok()),
            }
        }
    }
}

#[test]
fn iptables_matches_keep_to_their_hooks_behind_jumps() {
    let dir = workdir();
    for (rule, valid_in) in [
        ("owner --uid-owner 0", &["OUTPUT"][..]),
        ("mac --mac-source 02:00:00:00:00:01", &["INPUT", "FORWARD"]),
    ] {
        for chain in ["INPUT", "FORWARD", "OUTPUT"] {
            dir.write(
                "rules.v4",
                format!("*filter\n:c -\n-A {chain} -j c\n-A c -m {rule}\nCOMMIT"),
            );
            match valid_in.contains(&chain) {
                true => drop(dir.tsctl("check rules.v4").ok()),
                false => dir.tsctl("check rules.v4").fails(1, &["rules.v4:4", "not valid at"]),
            }
        }
    }
}

/// Version 0.1.0 compiled this image from `tcp dport 25 reject` in postrouting.
#[test]
fn an_image_that_rejects_in_postrouting_still_opens() {
    let dir = workdir();
    dir.link("image", &files::root().join("tests/stored/late-reject.image"));
    // Another engine makes it read the rules again.
    for options in ["", "--engine kdtree"] {
        let command = format!("explain image {options} --json --packet");
        let packet = "tcp 192.0.2.1 > 192.0.2.2:25 hook output";
        assert_eq!(dir.tsctl_ending_in(&command, packet).json::<Value>()["verdict"], "reject");
    }
}
