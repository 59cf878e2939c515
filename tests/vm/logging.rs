//! Log rules write what the real tools write.

use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{recv, send, socket};
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};
use tsfw_kit::classbench::TCP;
use tsfw_kit::host::Host;
use tsfw_kit::nft;
use tsfw_kit::packet::Packet;
use tsfw_kit::prefix::Family;
use tsfw_kit::tun::Tun;

use crate::twins::{raw_table, Twins};

fn packets() -> [Vec<u8>; 2] {
    let v4 = Packet::new(TCP, "192.0.2.1:4000", "192.0.2.2:22").options(8);
    let v6 = Packet::new(TCP, "[2001:db8::1]:4000", "[2001:db8::2]:22");
    [v4, v6].map(|packet| packet.payload([7; 100]).bytes())
}

/// `line` without the time that some kernels put after its level.
fn undated(line: &str) -> String {
    let (level, rest) = line.split_at(line.find('>').unwrap() + 1);
    let text = rest.strip_prefix('[').and_then(|rest| rest.split_once("] "));
    format!("{level}{}", text.map_or(rest, |(_, text)| text))
}

/// The lines with `word`, and their levels, that `packets` add to the kernel's log.
fn logged(host: &Host, tun: &Tun, word: &str) -> Vec<String> {
    std::fs::write("/proc/sys/net/netfilter/nf_log_all_netns", "1").unwrap();
    let lines = || -> Vec<_> {
        let log = host.sh("dmesg -r").ok();
        log.lines().filter(|line| line.contains(word)).map(undated).collect()
    };
    let before = lines().len();
    packets().iter().for_each(|packet| tun.send(packet));
    lines().split_off(before)
}

#[track_caller]
fn assert_same_log(twins: &Twins, word: &str, lines: usize) {
    let [ours, theirs] = twins.tuns.each_ref().map(|tun| logged(&twins.ours, tun, word));
    assert_eq!(ours, theirs);
    assert_eq!(ours.len(), lines);
}

#[test]
fn to_the_kernel_s_log() {
    let rules = r#"log prefix "by nft %s%n: " counter
        log prefix "by nft, in full " level debug flags all counter drop"#;
    assert_same_log(&Twins::nft(&nft::chain("prerouting", "accept", rules)), "by nft", 4);

    let rule = r#"-j LOG --log-prefix "by iptables " --log-level 6 --log-ip-options"#;
    assert_same_log(&Twins::iptables(Family::V4, &raw_table(&[rule])), "by iptables", 1);
}

#[test]
fn a_prefix_stays_text() {
    let host = Host::new();
    host.load(nft::chain("prerouting", "drop", "log prefix \"plain\x1b[2J \" level debug"));
    let lines = logged(&host, &Tun::new(&host), "plain");
    assert!(lines[0].contains(r"plain\u{1b}[2J IN=tun0"), "{lines:?}");
}

/// A socket that gets each packet of NFLOG group 5 at once, and whole.
fn listener(host: &Host) -> OwnedFd {
    let (family, protocol) = (AddressFamily::Netlink, SockProtocol::NetlinkNetFilter);
    let socket = host.enter(|| socket(family, SockType::Raw, SockFlag::empty(), protocol)).unwrap();
    let header = [36, 0, 0, 0, 1, 4, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    let (group, bind, threshold) =
        ([0, 0, 0, 5], [5, 0, 1, 0, 1, 0, 0, 0], [8, 0, 5, 0, 0, 0, 0, 1]);
    let request = [&header[..], &group, &bind, &threshold].concat();
    send(socket.as_raw_fd(), &request, MsgFlags::empty()).unwrap();
    socket
}

/// The prefix and the payload in the next message.
fn heard(listener: &OwnedFd) -> [Vec<u8>; 2] {
    const PAYLOAD: u8 = 9;
    const PREFIX: u8 = 10;
    let mut message = [0; 4096];
    let len = recv(listener.as_raw_fd(), &mut message, MsgFlags::MSG_DONTWAIT).unwrap();
    [PREFIX, PAYLOAD].map(|wanted| {
        let mut rest = &message[20..len];
        while rest[2] != wanted {
            rest = &rest[usize::from(rest[0]).next_multiple_of(4)..];
        }
        rest[4..rest[0].into()].to_vec()
    })
}

#[test]
fn to_a_group() {
    let rules = "log prefix \"whole\" group 5 counter\nlog group 5 snaplen 24 counter";
    let dump = raw_table(&[
        "-j NFLOG --nflog-group 5 --nflog-prefix whole",
        "-j NFLOG --nflog-group 5 --nflog-size 24",
    ]);
    let [packet, _] = packets();
    let check = |twins: Twins| {
        let listeners = [&twins.ours, &twins.theirs].map(listener);
        twins.send(&packet);
        for listener in &listeners {
            assert_eq!(heard(listener), [b"whole\0", &packet[..]]);
            assert_eq!(heard(listener), [b"\0", &packet[..24]]);
        }
    };
    check(Twins::nft(&nft::chain("prerouting", "drop", rules)));
    check(Twins::iptables(Family::V4, &dump));
}
