//! The module's events: complete or counted, and only for those who may hear them.

use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Instant;

use nix::errno::Errno;
use nix::sys::socket::{bind, recv, socket, MsgFlags, NetlinkAddr};
use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType};
use serde_json::json;
use tsfw_kit::classbench::UDP;
use tsfw_kit::host::{as_nobody, Host};
use tsfw_kit::netlink::Netlink;
use tsfw_kit::nft;
use tsfw_kit::packet::Packet;
use tsfw_kit::tun::{Tun, SPLIT_MINIMUM};

use crate::monitor::{listeners, Monitor};

fn datagram(port: u16) -> Packet {
    Packet::new(UDP, "192.0.2.1:9", &format!("192.0.2.2:{port}"))
}

#[test]
fn each_event_names_its_rule_and_stays_in_its_namespace() {
    let rules = r#"udp dport 1 log prefix "one" group 1 drop
        udp dport 2 reject
        udp dport 3 accept"#;
    let host = Host::new();
    let other = host.another();
    let [tun, elsewhere] = [&host, &other].map(|host| {
        host.load(nft::chain("prerouting", "drop", rules));
        Tun::new(host)
    });
    let mut monitor = Monitor::start(&host, &["--json"]);
    elsewhere.send(&datagram(2).bytes());
    (1..=3).for_each(|port| tun.send(&datagram(port).bytes()));
    tun.send_split(&datagram(4).payload([0; SPLIT_MINIMUM]).bytes(), 20);

    for (event, line, prefix, port, length) in [
        ("log", Some(4), Some("one"), 1, 28),
        ("drop", Some(4), None, 1, 28),
        ("reject", Some(5), None, 2, 28),
        ("drop", None, None, 4, 28 + SPLIT_MINIMUM),
    ] {
        let packet = format!("udp 192.0.2.1:9 > 192.0.2.2:{port}");
        assert_eq!(
            monitor.next([
                "/event",
                "/rule/line",
                "/prefix",
                "/packet",
                "/length",
                "/hook",
                "/iif"
            ]),
            json!([event, line, prefix, packet, length, "prerouting", "tun0"]),
        );
    }
}

#[test]
fn a_flood_is_reported_or_counted() {
    const RATE: u64 = 1000;
    const FLOOD: u64 = 4000;
    const EVENTS_A_PACKET: u64 = 500;
    let host = Host::alone();
    let tun = Tun::new(&host);
    // With so many events for each packet, even an emulated CPU outruns the rate limit.
    let logs = EVENTS_A_PACKET as usize - 1;
    host.load(nft::chain("prerouting", "drop", &"log group 1\n".repeat(logs)));
    let mut monitor = Monitor::start(&host, &["--json"]);
    let start = Instant::now();
    (0..FLOOD / EVENTS_A_PACKET).for_each(|_| tun.send(&datagram(1).bytes()));
    let allowed = RATE + RATE * (start.elapsed().as_millis() as u64 + 1) / 1000;

    let (mut reported, mut skipped) = (0, 0);
    while reported + skipped < FLOOD {
        let event = monitor.next(["/event", "/skipped"]);
        match event[0] == "skipped" {
            true => skipped += event[1].as_u64().expect("the socket has room"),
            false => reported += 1,
        }
    }
    assert_eq!(reported + skipped, FLOOD);
    assert!((RATE..=allowed).contains(&reported), "{reported} reported, of {allowed} allowed");
    assert!(skipped > 0, "the flood did not reach the rate limit");
    assert_eq!(host.packets(), vec![FLOOD / EVENTS_A_PACKET; logs]);
}

#[test]
fn a_listener_in_one_namespace_makes_no_events_in_another() {
    let host = Host::alone();
    let (tun, other) = (Tun::new(&host), host.another());
    host.load(nft::chain("prerouting", "drop", &"log group 1\n".repeat(500)));
    let _monitor = Monitor::start(&other, &["--json"]);
    (0..8).for_each(|_| tun.send(&datagram(1).bytes()));
    assert_eq!(host.packets(), [8; 500]);
    assert_eq!(Netlink::new(&host).skipped_events(), 0);
}

/// A socket in this thread's namespace that has joined `groups`.
fn join(groups: u32) -> nix::Result<OwnedFd> {
    let (family, protocol) = (AddressFamily::Netlink, SockProtocol::NetlinkGeneric);
    let socket = socket(family, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)?;
    bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups)).map(|()| socket)
}

#[test]
fn only_an_administrator_can_listen() {
    let host = Host::new();
    host.sh("su nobody -c 'tsctl monitor'").fails(1, &["CAP_NET_ADMIN"]);

    // tsctl gives up before it tries to join, so try that directly too.
    let _monitor = Monitor::start(&host, &["--json"]);
    let group = listeners(&host)[0];
    host.enter(|| join(group)).unwrap();
    assert_eq!(host.enter(|| as_nobody(|| join(group))).err(), Some(Errno::EPERM));
}

/// Until the module has registered its group, the kernel lets anyone join it.
#[test]
fn a_user_who_joined_before_the_module_came_hears_nothing() {
    let host = Host::alone();
    let (tun, monitor) = (Tun::new(&host), Monitor::start(&host, &["--json"]));
    let group = listeners(&host)[0];
    drop(monitor);
    host.unload_module();
    let sockets = host.enter(|| [join(group), as_nobody(|| join(group))]);
    host.sh("insmod /tsfw.ko").ok();
    host.load(nft::chain("prerouting", "drop", ""));
    tun.send(&datagram(1).bytes());
    let hears =
        |socket: OwnedFd| recv(socket.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT).is_ok();
    assert_eq!(sockets.map(Result::unwrap).map(hears), [true, false]);
}

#[test]
fn the_module_unloads_under_a_listener() {
    let host = Host::alone();
    let tun = Tun::new(&host);
    host.load(nft::chain("prerouting", "drop", ""));
    let mut monitor = Monitor::start(&host, &["--json"]);
    tun.send(&datagram(1).bytes());
    assert_eq!(monitor.next(["/event"]), json!(["drop"]));
    host.tsctl("flush").ok();
    host.unload_module();
    let (status, complaint) = monitor.end();
    host.sh("insmod /tsfw.ko").ok();
    assert!(status == Some(1) && complaint.contains("has been unloaded"), "{complaint}");
}
