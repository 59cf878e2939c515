//! Limits, recent tables, strings and notrack let the same packets pass as the real tools.

use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use tsfw_kit::classbench::UDP;
use tsfw_kit::host::{pin_to, Host};
use tsfw_kit::nft;
use tsfw_kit::packet::Packet;
use tsfw_kit::prefix::Family;
use tsfw_kit::tun::{Tun, SPLIT_MINIMUM};

use crate::twins::{raw_table, Twins, NFT_COUNTS};

/// A datagram from host number `from` to `port` of one of three others.
fn datagram(family: Family, from: u8, port: u16) -> Packet {
    let address = |net, host| {
        family.pick(format!("198.51.{net}.{host}"), format!("[2001:db8::{net}:{host:x}]"))
    };
    let (from, to) = (address(1, from), address(2, from % 3));
    Packet::new(UDP, &format!("{from}:4000"), &format!("{to}:{port}"))
}

#[test]
fn nftables_limits() {
    let limits = [
        "1/hour",
        "3/day burst 17 packets",
        "over 2/hour burst 9 packets",
        "3 kbytes/week",
        "2 kbytes/week burst 1500 bytes",
        "over 4 kbytes/week",
    ];
    let rules = limits.map(|limit| format!("udp dport 9 limit rate {limit} counter")).join("\n");
    let twins = Twins::nft(&nft::chain("prerouting", "drop", &rules));
    let mut rng = Rng::with_seed(1);
    for _ in 0..80 {
        // Packets that fail the rule's conditions must not draw on its bucket.
        let packet = datagram(rng.choice([Family::V4, Family::V6]).unwrap(), 1, rng.u16(8..=9));
        twins.send(&packet.payload(vec![0; rng.usize(..600)]).bytes());
    }
    twins.assert_agree();
}

#[test]
fn iptables_limits() {
    let twins = Twins::iptables(
        Family::V4,
        &raw_table(&[
            "-m limit",
            "-p udp -m limit --limit 7/hour --limit-burst 12 -m udp --dport 9",
            "-p udp -m udp --dport 9 -m limit --limit 7/hour --limit-burst 12",
        ]),
    );
    (0..40).for_each(|number| twins.send(&datagram(Family::V4, 1, 8 + number % 2).bytes()));
    assert_eq!(twins.agreed(), [5, 6, 12]);
}

#[test]
fn a_bucket_refills_at_its_rate() {
    let host = Host::new();
    let tun = Tun::new(&host);
    host.load(nft::chain("prerouting", "drop", "limit rate 10/second burst 50 packets accept"));
    let packet = datagram(Family::V4, 1, 9).bytes();
    let start = Instant::now();
    (0..60).for_each(|_| tun.send(&packet));
    sleep(Duration::from_secs(1));
    (0..60).for_each(|_| tun.send(&packet));
    let most = 50 + start.elapsed().as_millis() as u64 / 100;
    let passed = host.packets()[0];
    assert!((60..=most).contains(&passed), "{passed} passed, and {most} could");
}

#[test]
fn a_spent_limit_stays_spent_through_small_changes() {
    const LIMITED: &str =
        "limit rate 1/day burst 3 packets limit rate 1/day burst 2 packets counter";
    // The larger chain is changed through a patch, which the last change folds into it.
    for padding in [0, 520] {
        let rules = format!("udp dport 1 {LIMITED}\n{}", "udp dport 7 drop\n".repeat(padding));
        let twins = Twins::nft(&format!(
            "table ip t {{ chain c {{\ntype filter hook prerouting priority 0\n{rules}}}\n}}"
        ));
        let limited = format!("add rule ip t c udp dport 2 {LIMITED}\n");
        let many = "insert rule ip t c udp dport 8 drop\n".repeat(60);
        for change in [&limited, "insert rule ip t c udp dport 9 drop\n", &many] {
            for (host, tool) in [(&twins.ours, "tsctl batch"), (&twins.theirs, "nft -f")] {
                host.dir.write("change", change);
                host.sh(&format!("{tool} change")).ok();
            }
            for port in [1, 1, 1, 2, 2, 2] {
                twins.send(&datagram(Family::V4, 1, port).bytes());
            }
        }
        let counted = twins.ours.show().rules.into_iter().filter(|it| it.text.contains("limit"));
        assert_eq!(counted.map(|rule| rule.packets).collect::<Vec<_>>(), [2, 2]);
        assert_eq!(twins.theirs.sh(NFT_COUNTS).ok(), "2\n2\n");
    }
}

#[test]
fn two_cpus_take_no_more_from_a_bucket_than_it_holds() {
    let host = Host::alone();
    let tun = Tun::new(&host);
    host.load(nft::chain("prerouting", "drop", "limit rate 1/week burst 3000 packets\ncounter"));
    let packet = datagram(Family::V4, 1, 9).bytes();
    std::thread::scope(|scope| {
        for cpu in [0, 1] {
            let (tun, packet) = (&tun, &packet);
            scope.spawn(move || {
                pin_to(cpu);
                (0..2000).for_each(|_| tun.send(packet));
            });
        }
    });
    assert_eq!(host.packets(), [3000, 4000]);
}

/// iptables would let no more than a burst pass in each tick of the kernel, which is 4 ms here.
#[test]
fn a_high_rate_of_iptables_does_not_depend_on_the_tick() {
    let host = Host::new();
    let tun = Tun::new(&host);
    host.load(raw_table(&["-m limit --limit 10000/s --limit-burst 1"]));
    let packet = datagram(Family::V4, 1, 9).bytes();
    for _ in 0..200 {
        tun.send(&packet);
        sleep(Duration::from_micros(100));
    }
    assert_eq!(host.packets(), [200]);
}

/// Rules that each apply one of `uses` of the recent match, for the ports from 0 on.
fn recent_table(uses: &[&str]) -> String {
    let rule = |(port, options)| format!("-p udp -m udp --dport {port} -m recent {options}");
    raw_table(&uses.iter().enumerate().map(rule).collect::<Vec<_>>())
}

#[test]
fn recent_tables_fill_and_forget() {
    for family in [Family::V4, Family::V6] {
        let mask = family.pick("255.255.255.240", "ffff:ffff::ffff:fff0");
        let masked = format!("--name nets --set --mask {mask}");
        let uses = [
            "--set",
            "--set",
            "--rcheck",
            "! --rcheck --hitcount 2",
            "--update --seconds 3600 --hitcount 3",
            "! --update --hitcount 2",
            "--rcheck --rttl",
            "--update --rttl --seconds 3600 --reap",
            "--remove",
            "--name targets --set --rdest",
            "--name targets --rcheck --rdest --hitcount 50",
            &masked,
            "--name nets --update --hitcount 5",
        ];
        let twins = Twins::iptables(family, &recent_table(&uses));
        let mut rng = Rng::with_seed(2);
        for _ in 0..5000 {
            // More hosts than a table holds, some of them much busier than others.
            let from = rng.u8(..).min(rng.u8(..));
            let mut packet = datagram(family, from, rng.u16(..uses.len() as u16)).bytes();
            if family == Family::V6 {
                packet[7] = rng.u8(..3);
            }
            twins.send(&packet);
        }
        twins.assert_agree();
    }
}

#[test]
fn old_sightings_do_not_count_and_are_reaped() {
    let uses = ["--set", "--rcheck --seconds 1", "--rcheck --seconds 1 --reap", "--rcheck"];
    let twins = Twins::iptables(Family::V4, &recent_table(&uses));
    let send = |from, port| twins.send(&datagram(Family::V4, from, port).bytes());
    (1..=5).for_each(|from| send(from, 0));
    sleep(Duration::from_millis(1200));
    [1, 2, 2].into_iter().for_each(|port| send(5, port));
    (1..=5).for_each(|from| send(from, 3));
    assert_eq!(twins.agreed(), [5, 0, 0, 3]);
}

#[test]
fn a_recent_table_lasts_while_rules_name_it() {
    let host = Host::new();
    let tun = Tun::new(&host);
    let hits_after_loading = |uses: &[&str]| {
        host.load(recent_table(uses));
        tun.send(&datagram(Family::V4, 1, 0).bytes());
        host.packets()[0]
    };
    assert_eq!(hits_after_loading(&["--name seen --set"]), 1);
    assert_eq!(hits_after_loading(&["--name seen --rcheck"]), 1);
    assert_eq!(hits_after_loading(&["--name other --rcheck"]), 0);
    assert_eq!(hits_after_loading(&["--name seen --rcheck"]), 0);
}

#[test]
fn strings_are_found_wherever_they_lie() {
    let searches = [
        "--string aabaabaaab",
        "! --string ababbababb",
        "--string AbAbAAAbbaBBa --icase",
        "--string aab --from 30 --to 40",
        "--string bab --from 254 --to 259",
        "--string abb --from 4000",
        "--hex-string \"|00 09|\" --to 24",
    ];
    let rules = searches.map(|search| format!("-m string --algo kmp {search}"));
    let twins = Twins::iptables(Family::V4, &raw_table(&rules));
    let mut rng = Rng::with_seed(3);
    for round in 0..400 {
        let size =
            if round % 2 == 0 { rng.usize(..400) } else { SPLIT_MINIMUM + rng.usize(..5000) };
        let payload: Vec<u8> = (0..size).map(|_| rng.choice(*b"aaaabbbbAB").unwrap()).collect();
        let packet = datagram(Family::V4, 1, rng.u16(8..=9)).payload(payload).bytes();
        if size < SPLIT_MINIMUM {
            twins.send(&packet);
        } else {
            let head = rng.usize(20..300);
            twins.tuns.iter().for_each(|tun| tun.send_split(&packet, head));
        }
    }
    twins.assert_agree();
}

#[test]
fn later_rules_see_notrack() {
    let twins = Twins::nft(
        "table inet t {
            chain early {
                type filter hook prerouting priority raw
                ct state invalid counter
                udp dport 9 notrack counter
                ct state untracked counter
            }
            chain late {
                type filter hook prerouting priority 0
                udp dport 8 notrack counter
                ct state untracked counter
                ct state new counter
            }
        }\n",
    );
    for family in [Family::V4, Family::V6] {
        [8, 9, 9].into_iter().for_each(|port| twins.send(&datagram(family, 1, port).bytes()));
    }
    assert_eq!(twins.agreed(), [6, 4, 4, 2, 4, 2]);
}
