//! `monitor` reports packets with their rule.

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Stdio};

use nix::sys::signal::{kill, Signal};
use nix::unistd::Pid;
use serde_json::{json, Value};
use tsfw_kit::host::Host;
use tsfw_kit::nft;

use crate::inspect::{addressed, datagram};
use crate::lifetime::wait_until;

/// For each generic netlink socket in `host` that has joined any of the first 32 groups, those as bits.
pub fn listeners(host: &Host) -> Vec<u32> {
    let table = host.sh("awk '$2 == 16 { print $4 }' /proc/net/netlink").ok();
    let groups = table.lines().map(|line| u32::from_str_radix(line, 16).unwrap());
    groups.filter(|&groups| groups != 0).collect()
}

pub struct Monitor {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Monitor {
    /// Returns once it listens.
    pub fn start(host: &Host, options: &[&str]) -> Self {
        let (before, mut command) = (listeners(host).len(), host.dir.command("timeout"));
        // Busybox's `timeout` becomes the program, and ends a wait for a line that never comes.
        command.args(["120", "tsctl", "monitor"]).args(options);
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = host.enter(|| command.spawn()).unwrap();
        wait_until("the monitor listens", || listeners(host).len() > before);
        Self { lines: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }

    fn line(&mut self) -> String {
        self.lines.next().unwrap().unwrap()
    }

    fn event(&mut self) -> Value {
        serde_json::from_str(&self.line()).unwrap()
    }

    /// The values at `pointers` in the next event.
    pub fn next<const N: usize>(&mut self, pointers: [&str; N]) -> Value {
        let event = self.event();
        pointers.iter().map(|key| event.pointer(key).cloned().unwrap_or_default()).collect()
    }

    /// Waits until it ends by itself, and returns its status and its complaint.
    pub fn end(mut self) -> (Option<i32>, String) {
        let complaint = std::io::read_to_string(self.child.stderr.take().unwrap()).unwrap();
        (self.child.wait().unwrap().code(), complaint)
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

#[test]
fn drops_rejects_and_logs_come_with_their_rule() {
    let (host, tun) = addressed();
    let rules =
        "udp dport 1 log prefix \"hi\x1b[2J\" accept\nudp dport 2 reject\nudp dport 3 accept";
    host.load(nft::chain("input", "drop", rules));
    let (mut json, mut text) = (Monitor::start(&host, &["--json"]), Monitor::start(&host, &[]));
    (1..=4).for_each(|port| tun.send(&datagram(port).bytes()));
    for (port, kind, line) in
        [(1, "log", json!(4)), (2, "reject", json!(5)), (4, "drop", json!(null))]
    {
        let packet = format!("udp 192.0.2.7:4000 > 192.0.2.1:{port}");
        let found = json.next(["/event", "/packet", "/iif", "/chain", "/rule/line"]);
        assert_eq!(found, json!([kind, packet, "tun0", "c", line]));
        let printed = text.line();
        assert!(
            printed.contains(&format!("{kind} {packet} iif tun0")) && !printed.contains('\x1b'),
            "{printed}"
        );
    }
}

#[test]
fn a_late_event_is_read_in_its_own_generation() {
    let (host, tun) = addressed();
    let load = |rule: &str| host.load(nft::chain("input", "drop", rule));
    load("udp dport 1 drop");
    let mut monitor = Monitor::start(&host, &["--json"]);
    // Once it has reported an event, it has read the first generation.
    tun.send(&datagram(1).bytes());
    monitor.event();
    monitor.signal(Signal::SIGSTOP);
    for rule in ["udp sport 4000 drop", "meta l4proto udp drop"] {
        tun.send(&datagram(1).bytes());
        load(rule);
    }
    tun.send(&datagram(1).bytes());
    monitor.signal(Signal::SIGCONT);
    assert_eq!(monitor.event()["rule"]["text"], "udp dport 1 drop");
    assert_eq!(monitor.event()["note"], "its ruleset has been replaced");
    assert_eq!(monitor.event()["rule"]["text"], "meta l4proto udp drop");

    host.dir.write("list", "203.0.113.1\n192.0.2.0/28\n");
    host.tsctl("load --block list").ok();
    tun.send(&datagram(1).bytes());
    assert_eq!(monitor.event()["rule"]["line"], 2);
}
