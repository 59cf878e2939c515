//! What the kernel keeps for a rollback: hooks, tracking, counters and the timer.

use tsfw_kit::classbench::UDP;
use tsfw_kit::host::Host;
use tsfw_kit::nft;
use tsfw_kit::packet::Packet;
use tsfw_kit::tun::Tun;

use crate::lifetime::wait_until;

fn send(tun: &Tun, ports: &[u16]) {
    for port in ports {
        tun.send(&Packet::new(UDP, "192.0.2.1:9", &format!("192.0.2.2:{port}")).bytes());
    }
}

fn dropping(ports: &[u16]) -> String {
    let rules: String = ports.iter().map(|port| format!("udp dport {port} drop\n")).collect();
    nft::chain("prerouting", "accept", &rules)
}

fn try_out(host: &Host, rules: &str, seconds: u32) {
    host.dir.write("trial", rules);
    host.tsctl(&format!("load trial --confirm {seconds}")).ok();
}

#[test]
fn counters_follow_their_rules_back() {
    for pending in [false, true] {
        let host = Host::new();
        let tun = Tun::new(&host);
        host.load(dropping(&[1, 2]));
        send(&tun, &[1, 2, 2]);
        match pending {
            true => try_out(&host, &dropping(&[3, 2]), 600),
            false => host.load(dropping(&[3, 2])),
        }
        send(&tun, &[1, 2, 3]);
        host.tsctl("rollback").ok();
        assert_eq!(host.packets(), [1, 3]);
        send(&tun, &[1, 2, 3]);
        assert_eq!(host.packets(), [2, 4]);
        host.tsctl("rollback").fails(1, &["no earlier ruleset"]);
    }
}

#[test]
fn the_first_fallback_outlasts_later_trials() {
    let host = Host::new();
    let tun = Tun::new(&host);
    let original = "ct state new drop";
    host.load(nft::chain("prerouting", "accept", original));
    // Each needs other hooks than the one before, and none needs tracking.
    try_out(&host, &nft::chain("input", "drop", "udp dport 1 drop"), 600);
    try_out(&host, &nft::chain("output", "drop", "udp dport 2 drop"), 600);
    host.tsctl("load rules").fails(1, &["tsctl confirm", "tsctl rollback"]);
    host.tsctl("flush").ok();
    try_out(&host, &dropping(&[3]), 1);

    wait_until("the time is up", || host.show().rules[0].text == original);
    send(&tun, &[7]);
    assert_eq!(host.packets(), [1]);
    host.tsctl("confirm").fails(1, &["no load awaits confirmation"]);
}

#[test]
fn a_first_load_rolls_back_to_nothing() {
    let host = Host::new();
    try_out(&host, &dropping(&[1]), 1);
    wait_until("the time is up", || host.show().generation == 0);
    host.load(dropping(&[1]));
    host.tsctl("rollback").ok();
    assert_eq!(host.show().generation, 0);
}

#[test]
fn a_kept_ruleset_does_not_keep_tracking_on() {
    let host = Host::new();
    let tun = Tun::new(&host);
    // `ct state` would itself switch tracking on, so ask how many connections there are.
    let tracks = |port| {
        let count = || host.sh("cat /proc/sys/net/netfilter/nf_conntrack_count").ok();
        let before = count();
        send(&tun, &[port]);
        count() != before
    };
    host.ip("address add 192.0.2.2/24 dev tun0");
    host.load(nft::chain("prerouting", "accept", "ct state new accept"));
    assert!(tracks(1));
    host.load(nft::chain("prerouting", "accept", "limit rate 1/hour log group 1"));
    assert!(!tracks(2));
    host.tsctl("rollback").ok();
    assert!(tracks(3));
}

#[test]
fn a_timer_goes_with_its_namespace_or_the_module() {
    let host = Host::alone();
    for seconds in [1, 600] {
        let other = host.another();
        other.load(nft::chain("input", "accept", "ct state new log"));
        try_out(&other, &dropping(&[1]), seconds);
    }
    // With nothing live and nothing to return to, the timer runs on and the module is free to go.
    try_out(&host, &dropping(&[2]), 2);
    host.tsctl("flush").ok();
    host.unload_module();
    // A timer that outlived the module would now run freed code, and fail the whole run.
    host.sh("sleep 2.5; insmod /tsfw.ko").ok();
    assert_eq!(host.show().generation, 0);
    host.tsctl("rollback").fails(1, &["no earlier ruleset"]);
}
