//! What a load keeps, and how it is taken back.

use std::time::{Duration, Instant};

use serde_json::Value;
use tsfw_kit::nft;

use crate::changes::{Probe, BANS};

fn drops(port: u16) -> String {
    nft::chain("prerouting", "accept", &format!("udp dport {port} drop"))
}

#[test]
fn the_kernel_rolls_back_when_tsctl_is_dead() {
    let probe = Probe::new(BANS);
    probe.host.tsctl("add element t s { 203.0.113.1 }").ok();
    probe.host.dir.write("new", drops(2));
    // Its output is a full pipe, so it is still running when it is killed.
    let script = "mkfifo pipe; exec 3<>pipe; head -c 65536 /dev/zero >&3
        tsctl load new --confirm 3 >&3 2>&3 &
        until tsctl save | grep -q 'dport 2'; do :; done
        kill -9 $! && rm new rules";
    probe.host.sh(&format!("timeout 60 sh -c \"{}\"", script.replace('$', "\\$"))).ok();
    let start = Instant::now();
    while !probe.host.tsctl("save").ok().contains("203.0.113.1") {
        assert!(start.elapsed() < Duration::from_secs(30), "the kernel did not roll back");
    }
    assert!(probe.stops("203.0.113.1") && probe.matches("203.0.113.2", 2).is_empty());
    probe.host.tsctl("confirm").fails(1, &[]);
}

#[test]
fn a_confirmed_load_stays_until_it_is_rolled_back() {
    let probe = Probe::new(&drops(1));
    probe.host.dir.write("new", drops(2));
    probe.host.sh("tsctl load new --confirm 4 && tsctl confirm && sleep 4").ok();
    assert_eq!(probe.matches("203.0.113.1", 2), ["udp dport 2 drop"]);
    probe.host.tsctl("rollback").ok();
    assert_eq!(probe.matches("203.0.113.1", 1), ["udp dport 1 drop"]);
    probe.host.tsctl("rollback").fails(1, &[]);
}

#[test]
fn changes_join_a_pending_load() {
    let probe = Probe::new(&drops(1));
    probe.host.dir.write("new", BANS);
    probe.host.tsctl("load new --confirm 600").ok();
    probe.host.tsctl("load new").fails(1, &["confirm"]);
    let added = probe.host.tsctl("add element t s { 203.0.113.1 }");
    assert!(added.stderr.contains("undoes this change too"), "{added:?}");
    probe.host.tsctl("load new --confirm 600").ok();
    assert!(probe.stops("203.0.113.1"));
    probe.host.tsctl("rollback").ok();
    assert_eq!(probe.matches("203.0.113.1", 1), ["udp dport 1 drop"]);
}

#[test]
fn a_moved_rule_keeps_its_counter() {
    let probe =
        Probe::new(&nft::chain("prerouting", "accept", "udp dport 1 drop\nudp dport 2 drop"));
    [1, 2, 2].into_iter().for_each(|port| probe.send("203.0.113.1", port));
    let moved = "udp dport 3 drop\nudp dport 2 drop\nudp dport 1 drop";
    probe.host.load(nft::chain("prerouting", "accept", moved));
    assert_eq!(probe.host.packets(), [0, 2, 1]);
}

#[test]
fn loading_what_is_loaded_changes_nothing() {
    let probe = Probe::new(BANS);
    let changes = || {
        let before = probe.host.show().generation;
        let report: Value = probe.host.tsctl("load rules --json").json();
        assert_eq!(report["changed"], probe.host.show().generation != before);
        report["changed"] == true
    };
    assert!(!changes());
    assert!(probe.host.tsctl("load rules").ok().contains("unchanged"));
    probe.host.tsctl("add element t s { 203.0.113.1 }").ok();
    assert!(!changes());
    for change in ["delete element t s { 198.51.100.0/24 }", "add rule t c drop"] {
        probe.host.tsctl(change).ok();
        assert!(changes() && !changes(), "{change}");
    }
}

#[test]
fn added_elements_are_kept_as_nft_keeps_them() {
    let probe = Probe::new(BANS);
    let next = BANS.replace("198.51.100.0", "198.51.101.0");
    for first in [
        "",
        "flush table t",
        "flush set t s",
        "delete table t",
        "flush ruleset",
        "flush ruleset ip6",
    ] {
        probe.host.dir.write("old", format!("flush ruleset\n{BANS}"));
        probe.host.dir.write("next", format!("{first}\n{next}"));
        let script = "add() { $1 add element t s '{ 203.0.113.1 timeout 1h }'; }
            tsctl load old && add tsctl && tsctl load next
            nft -f old && add nft && nft -f next && nft list ruleset && nft flush ruleset";
        let nft_keeps = probe.host.sh(script).ok().contains("203.0.113.1");
        assert_eq!(probe.stops("203.0.113.1"), nft_keeps, "{first}");
        assert_eq!(probe.host.tsctl("save").ok().contains("113.1 timeout 5"), nft_keeps);
        assert!(!probe.stops("198.51.100.1"));
    }
}
