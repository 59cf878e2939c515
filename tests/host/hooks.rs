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

/// iptables refuses these. Version 0.1.0 loaded them, so they must go on loading.
#[test]
fn iptables_matches_behind_a_jump_from_the_wrong_hook_match_nothing() {
    let dir = workdir();
    for (rule, chain, hook) in [
        ("owner --uid-owner 0", "INPUT", "input"),
        ("mac --mac-source 02:00:00:00:00:01", "OUTPUT", "output"),
    ] {
        let dump = format!("*filter\n:c -\n-A {chain} -j c\n-A c -m {rule} -j DROP\nCOMMIT");
        dir.write("rules.v4", dump);
        let packet = format!("tcp 192.0.2.1 > 192.0.2.2:25 hook {hook}");
        let explained = dir.tsctl_ending_in("explain rules.v4 --json --packet", &packet);
        assert_eq!(explained.json::<Value>()["verdict"], "accept");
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
