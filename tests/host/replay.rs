//! `replay`, offline.

use serde_json::{json, Value};
use tsfw_kit::capture::{self, ETHERNET, RAW};
use tsfw_kit::classbench::{TCP, UDP};
use tsfw_kit::command::Workdir;
use tsfw_kit::packet::Packet;
use tsfw_kit::{files, nft};

use crate::workdir;

const CLIENT: &str = "198.51.100.7:4000";

fn udp(from: &str, to: &str) -> Vec<u8> {
    Packet::new(UDP, from, to).bytes()
}

fn tcp(from: &str, to: &str, flags: u8) -> Vec<u8> {
    let mut bytes = Packet::new(TCP, from, to).bytes();
    bytes[33] = flags;
    bytes
}

fn with_rules(policy: &str, rules: &str) -> Workdir {
    let dir = workdir();
    dir.write("rules", nft::chain("input", policy, rules));
    dir
}

fn replay(dir: &Workdir, capture: Vec<u8>, options: &str) -> Value {
    dir.tsctl_with_input(&format!("replay rules --pcap - --json {options}"), capture).json()
}

/// For each row: its packets, and the line of its rule.
fn rows(report: &Value) -> Value {
    let rows = report["flows"].as_array().unwrap().iter();
    rows.map(|row| json!([row["packets"], row["rule"]["line"]])).collect()
}

#[test]
fn every_link_type_gives_the_same_packet() {
    let dir = with_rules("accept", "udp dport 53 ip length 28 drop");
    let (ip, macs) = ([8, 0], [2; 12]);
    let headers: [(u16, Vec<u8>); 8] = [
        (RAW, vec![]),
        (ETHERNET, [&macs[..], &ip].concat()),
        (ETHERNET, [&macs[..], &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2], &ip].concat()),
        (113, [&[0, 0, 0, 1, 0, 6][..], &[2; 8], &ip].concat()),
        (276, [&ip[..], &[0, 0, 0, 0, 0, 1, 0, 1, 0, 6], &[2; 8]].concat()),
        (0, vec![2, 0, 0, 0]),
        (108, vec![0, 0, 0, 2]),
        (239, vec![2, 0, 0, 0, 5, 0, 10, 0, 0, 0, 0, 0, 32, 0, 9, 0]),
    ];
    for (link, header) in headers {
        let frame = [header, udp(CLIENT, "192.0.2.1:53"), vec![0; 18]].concat();
        let legacy = capture::pcap(link, 1500, std::slice::from_ref(&frame));
        for file in [legacy, capture::pcapng(link, "eth0", &[(frame, false)])] {
            let report = replay(&dir, file, "");
            assert_eq!(
                report["flows"][0]["flow"], "udp 198.51.100.7:4000 > 192.0.2.1:53",
                "{link}"
            );
            assert_eq!(report["drop"], 1, "{link}");
        }
    }
}

#[test]
fn state_follows_the_packets_that_got_through() {
    let rules = "ct state established accept\nct state related accept\nct state invalid drop\ntcp dport 80 accept";
    let dir = with_rules("drop", rules);
    let [web, telnet] = ["192.0.2.1:80", "192.0.2.1:23"];
    let handshake = |to| vec![tcp(CLIENT, to, 0x02), tcp(to, CLIENT, 0x12), tcp(CLIENT, to, 0x10)];
    let error = |about| {
        let mut packet = Packet::new(1, "203.0.113.1:768", "192.0.2.1:0").payload([0; 28]).bytes();
        packet[28..].copy_from_slice(&tcp(about, CLIENT, 0x10));
        vec![packet]
    };
    let ends = |packets: &[Vec<Vec<u8>>]| rows(&replay(&dir, capture::raw(&packets.concat()), ""));
    assert_eq!(ends(&[handshake(web), error(web)]), json!([[1, 7], [1, 4], [1, 4], [1, 5]]));
    assert_eq!(ends(&[handshake(telnet), error(telnet)]), json!([[2, null], [1, 6], [1, 6]]));
    assert_eq!(ends(&[vec![tcp(CLIENT, web, 0x29)]]), json!([[1, 6]]));

    let midway = replay(&dir, capture::raw(&[tcp(CLIENT, telnet, 0x10)]), "");
    assert_eq!(rows(&midway), json!([[1, 4]]));
    assert!(midway["assumed"].to_string().contains("began before it are established"));
}

#[test]
fn directions_and_interfaces_come_from_the_capture_or_the_options() {
    let dir = workdir();
    dir.write(
        "rules",
        "table ip t {
           chain i { type filter hook input priority 0; iifname \"eth0\" drop; }
           chain f { type filter hook forward priority 0; iifname \"eth0\" drop; }
           chain o { type filter hook output priority 0; oifname \"eth0\" drop; }
         }",
    );
    let own = "192.0.2.1:53";
    let packets = [udp(CLIENT, own), udp(CLIENT, "192.0.2.2:53"), udp(own, CLIENT)];
    let report = replay(&dir, capture::raw(&packets), "--local 192.0.2.1 --interface eth0");
    assert_eq!(rows(&report), json!([[1, 2], [1, 3], [1, 4]]));
    let marked: Vec<_> = packets.into_iter().zip([false, false, true]).collect();
    let report = replay(&dir, capture::pcapng(RAW, "eth0", &marked), "");
    assert_eq!(rows(&report), json!([[1, 2], [1, 2], [1, 4]]));
}

#[test]
fn limits_run_on_the_capture_s_clock() {
    let dir = with_rules("drop", "limit rate 10/second burst 5 packets accept");
    let report = replay(&dir, capture::raw(&vec![udp(CLIENT, "192.0.2.1:53"); 1050]), "");
    assert_eq!(report["accept"], 5 + 10);
}

#[test]
fn against_lists_only_the_flows_that_change() {
    let dir = with_rules("accept", "udp dport { 2, 3 } drop");
    dir.write("old", nft::chain("input", "accept", "udp dport 1 drop\nudp dport 2 drop"));
    let file = capture::raw(&[1, 2, 3, 4, 3].map(|port| udp(CLIENT, &format!("192.0.2.1:{port}"))));
    let report = replay(&dir, file, "--against old");
    let changes = report["flows"].as_array().unwrap().iter();
    let changes: Value =
        changes.map(|row| json!([row["flow"], row["was"]["verdict"], row["verdict"]])).collect();
    let flow = |port| format!("udp {CLIENT} > 192.0.2.1:{port}");
    assert_eq!(changes, json!([[flow(1), "drop", "accept"], [flow(3), "accept", "drop"]]));
    assert_eq!((&report["packets"], &report["changed"]), (&json!(5), &json!(3)));
}

#[test]
fn odd_frames_are_counted_and_a_cut_file_is_read_up_to_the_cut() {
    let dir = with_rules("accept", "udp dport 53 drop");
    let big = Packet::new(UDP, CLIENT, "192.0.2.1:53").payload([0; 400]);
    let framed = |kind: u8, body: &[u8]| [&[2; 12][..], &[8, kind], body].concat();
    let frames = [
        framed(0, &big.bytes()),
        framed(6, &[0; 28]),
        framed(0, &big.bytes()[..100]),
        framed(0, &big.fragments(16)[1]),
        framed(0, &big.bytes()),
    ];
    let file = capture::pcap(ETHERNET, 64, &frames);
    let outcome = dir.tsctl_with_input("replay rules --pcap - --json", &file[..file.len() - 3]);
    assert!(outcome.stderr.contains("cut short after frame 4"), "{}", outcome.stderr);
    let report: Value = outcome.json();
    let census = json!({
        "frames": 4, "not_ip": 1, "malformed": 1, "unknown_link": 0, "snapped": 1,
        "lone_fragments": 1, "cut_short": true,
    });
    assert_eq!((&report["capture"], rows(&report)), (&census, json!([[1, 4], [1, null]])));
}

#[test]
fn a_frame_that_offload_has_made_large_is_read() {
    let mut packet = Packet::new(UDP, CLIENT, "192.0.2.1:53").bytes();
    packet[2..4].fill(0);
    packet.resize(200_000, 0);
    let file = capture::pcap(RAW, 1 << 18, &[packet.clone(), packet]);
    assert_eq!(replay(&with_rules("accept", "udp dport 53 drop"), file, "")["drop"], 2);
}

/// Offload leaves the length at 0, and the zeros that were not captured read as extension headers.
#[test]
fn a_frame_that_claims_gibibytes_is_malformed() {
    let mut file = capture::raw(&[[&[0x60][..], &[0; 39]].concat()]);
    file[36..40].fill(0xff);
    assert_eq!(replay(&with_rules("accept", ""), file, "")["capture"]["malformed"], 1);
}

#[test]
fn what_is_no_capture_is_refused() {
    let dir = with_rules("accept", "");
    dir.write("empty", "");
    dir.write("radio", capture::pcap(127, 100, &[vec![0; 40]]));
    for (file, cause) in [
        ("rules", "pcapng"),
        ("empty", "is empty"),
        ("radio", "link type 127"),
        ("absent", "cannot open"),
    ] {
        dir.tsctl(&format!("replay rules --pcap {file}")).fails(1, &[file, cause]);
    }
}

#[test]
fn damage_never_ends_in_a_panic() {
    let dir = with_rules("drop", "ct state established accept");
    let datagram = |from, to| Packet::new(UDP, from, to).payload([7; 24]).fragments(16);
    let packets =
        [datagram(CLIENT, "192.0.2.1:53"), datagram("[2001:db8::1]:1", "[2001:db8::2]:2")].concat();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut damaged = |mut bytes: Vec<u8>| {
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
        bytes
    };
    let frames: Vec<_> = packets.iter().cycle().take(40_000).map(|p| damaged(p.clone())).collect();
    assert_eq!(replay(&dir, capture::raw(&frames), "")["capture"]["frames"], 40_000);

    let file = capture::pcapng(RAW, "eth0", &[(packets[0].clone(), false)]);
    for _ in 0..60 {
        let outcome = dir.tsctl_with_input("replay rules --pcap -", damaged(file.clone()));
        assert!(matches!(outcome.status, Some(0 | 1)), "{}", outcome.stderr);
    }
}

#[test]
fn public_captures_are_read_to_their_end() {
    let Some(directory) = files::shared("pcap") else { return };
    let dir = with_rules("drop", "ct state established,related accept");
    for path in files::list(&directory) {
        let outcome = dir.tsctl_ending_in("replay rules --json --pcap", path.to_str().unwrap());
        if outcome.status == Some(1) {
            outcome.fails(1, &["link type"]);
            continue;
        }
        let report: Value = outcome.json();
        let count = |name: &str| report["capture"][name].as_u64().unwrap();
        let skipped = count("not_ip") + count("unknown_link");
        assert_eq!(report["packets"], count("frames") - skipped, "{path:?}");
        assert_eq!(report["capture"]["cut_short"], false, "{path:?}");
    }
}
