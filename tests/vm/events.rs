//! The module's events: complete or counted, and only for those who may hear them.

use std::io::{BufRead, BufReader, Lines};
use std::os::fd::{AsRawFd, OwnedFd};
use std::process::{Child, ChildStdout, Stdio};

use nix::errno::Errno;
use nix::sys::signal::{kill, SIGTERM};
use nix::sys::socket::{bind, recv, socket, MsgFlags, NetlinkAddr};
use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType};
use nix::unistd::Pid;
use serde_json::{json, Value};
use tsfw_kit::classbench::UDP;
use tsfw_kit::host::{as_nobody, Host};
use tsfw_kit::nft;
use tsfw_kit::packet::Packet;
use tsfw_kit::tun::{Tun, SPLIT_MINIMUM};

use crate::lifetime::wait_until;

struct Monitor {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Monitor {
    fn start(host: &Host) -> Self {
        // The time limit turns a missing event into a failure, rather than a hang.
        let mut command = host.dir.command("timeout");
        command.args(["60", "tsctl", "monitor", "--json"]);
        let mut child = host.enter(|| command.stdout(Stdio::piped()).spawn()).unwrap();
        wait_until("the monitor listens", || joined_groups(host) != 0);
        Self { lines: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }

    /// The values under `keys` in the next event.
    fn next<const N: usize>(&mut self, keys: [&str; N]) -> Value {
        let event: Value = serde_json::from_str(&self.lines.next().unwrap().unwrap()).unwrap();
        keys.map(|key| event.pointer(key).cloned().unwrap_or_default()).into_iter().collect()
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            kill(Pid::from_raw(self.child.id() as i32), SIGTERM).unwrap();
            self.child.wait().unwrap();
        }
    }
}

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
    let mut monitor = Monitor::start(&host);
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
    const FLOOD: u64 = 4000;
    let host = Host::alone();
    let tun = Tun::new(&host);
    // Ten events a packet outrun the rate limit even on a slow machine.
    host.load(nft::chain("prerouting", "drop", &"log group 1\n".repeat(9)));
    let mut monitor = Monitor::start(&host);
    (0..FLOOD / 10).for_each(|_| tun.send(&datagram(1).bytes()));

    let (mut reported, mut skipped) = (0, 0);
    while reported + skipped < FLOOD {
        let event = monitor.next(["/event", "/skipped"]);
        match event[0] == "skipped" {
            true => skipped += event[1].as_u64().expect("the socket has room"),
            false => reported += 1,
        }
    }
    assert_eq!(reported + skipped, FLOOD);
    assert!(reported >= 1000 && skipped > 0, "{reported} reported, {skipped} skipped");
    assert_eq!(host.packets(), [FLOOD / 10; 9]);
}

/// The groups that generic netlink sockets in `host` have joined, of the first 32, as bits.
fn joined_groups(host: &Host) -> u32 {
    let table = host.sh("awk '$2 == 16 { print $4 }' /proc/net/netlink").ok();
    table.lines().fold(0, |all, line| all | u32::from_str_radix(line, 16).unwrap())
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
    let _monitor = Monitor::start(&host);
    let group = joined_groups(&host);
    host.enter(|| join(group)).unwrap();
    assert_eq!(host.enter(|| as_nobody(|| join(group))).err(), Some(Errno::EPERM));
}

/// Until the module has registered its group, the kernel lets anyone join it.
#[test]
fn a_user_who_joined_before_the_module_came_hears_nothing() {
    let host = Host::alone();
    let (tun, monitor) = (Tun::new(&host), Monitor::start(&host));
    let group = joined_groups(&host);
    drop(monitor);
    host.sh("rmmod tsfw").ok();
    let listeners = host.enter(|| [join(group), as_nobody(|| join(group))]);
    host.sh("insmod /tsfw.ko").ok();
    host.load(nft::chain("prerouting", "drop", ""));
    tun.send(&datagram(1).bytes());
    let hears =
        |socket: OwnedFd| recv(socket.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT).is_ok();
    assert_eq!(listeners.map(Result::unwrap).map(hears), [true, false]);
}

#[test]
fn the_module_unloads_under_a_listener() {
    let host = Host::alone();
    let tun = Tun::new(&host);
    host.load(nft::chain("prerouting", "drop", ""));
    let mut monitor = Monitor::start(&host);
    tun.send(&datagram(1).bytes());
    assert_eq!(monitor.next(["/event"]), json!(["drop"]));
    host.sh("rmmod tsfw").ok();
    let status = monitor.child.wait().unwrap();
    host.sh("insmod /tsfw.ko").ok();
    assert_eq!(status.code(), Some(1));
}
