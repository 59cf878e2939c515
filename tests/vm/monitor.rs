//! `monitor` reports packets with their rule, and owns up to what it skips.

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{kill, Signal};
use nix::unistd::Pid;
use serde_json::{json, Value};
use tsfw_kit::host::Host;
use tsfw_kit::nft;
use tsfw_kit::tun::Tun;

use crate::inspect::{addressed, datagram};

struct Monitor {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Monitor {
    /// Returns once it listens. The rules must drop packets to port 9.
    fn start(host: &Host, tun: &Tun, options: &[&str]) -> Self {
        let mut command = host.dir.command("timeout");
        // Busybox's `timeout` becomes the program, and ends a wait for a line that never comes.
        command.args(["120", "tsctl"]);
        let mut child = host
            .enter(|| command.arg("monitor").args(options).stdout(Stdio::piped()).spawn())
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut monitor = Self { child, lines };
        std::thread::scope(|scope| {
            let first = scope.spawn(|| monitor.line());
            while !first.is_finished() {
                tun.send(&datagram(9).bytes());
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        monitor
    }

    fn line(&mut self) -> String {
        self.lines.next().unwrap().unwrap()
    }

    /// The next line that is not about a packet that `start` sent.
    fn news(&mut self) -> String {
        std::iter::repeat_with(|| self.line()).find(|line| !line.contains("192.0.2.1:9")).unwrap()
    }

    fn event(&mut self) -> Value {
        serde_json::from_str(&self.news()).unwrap()
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
        self.child.wait().unwrap();
    }
}

#[test]
fn drops_rejects_and_logs_come_with_their_rule() {
    let (host, tun) = addressed();
    let rules =
        "udp dport 1 log prefix \"hi\x1b[2J\" accept\nudp dport 2 reject\nudp dport 3 accept";
    host.load(nft::chain("input", "drop", rules));
    let (mut json, mut text) =
        (Monitor::start(&host, &tun, &["--json"]), Monitor::start(&host, &tun, &[]));
    (1..=4).for_each(|port| tun.send(&datagram(port).bytes()));
    for (port, kind, line) in
        [(1, "log", json!(4)), (2, "reject", json!(5)), (4, "drop", json!(null))]
    {
        let (event, packet) = (json.event(), format!("udp 192.0.2.7:4000 > 192.0.2.1:{port}"));
        let found = json!([
            event["event"],
            event["packet"],
            event["iif"],
            event["chain"],
            event["rule"]["line"]
        ]);
        assert_eq!(found, json!([kind, packet, "tun0", "c", line]));
        let printed = text.news();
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
    let mut monitor = Monitor::start(&host, &tun, &["--json"]);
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

#[test]
fn every_packet_of_a_flood_is_reported_or_counted() {
    const RATE: u64 = 1000;
    const FLOOD: u64 = 10_000;
    let (host, tun) = addressed();
    host.load(nft::chain("prerouting", "drop", "udp dport 1 drop"));
    let mut monitor = Monitor::start(&host, &tun, &["--json"]);
    let (mut reported, mut skipped, packet) = (0, 0, datagram(1).bytes());
    let start = Instant::now();
    std::thread::scope(|scope| {
        scope.spawn(|| (0..FLOOD).for_each(|_| tun.send(&packet)));
        while reported + skipped < FLOOD {
            match monitor.event() {
                event if event["event"] == "drop" => reported += 1,
                event => skipped += event["skipped"].as_u64().unwrap(),
            }
        }
    });
    let allowed = RATE * (start.elapsed().as_secs() + 2);
    assert!((1..=allowed).contains(&reported), "{reported} reported");
    assert_eq!((reported + skipped, host.packets()[0]), (FLOOD, FLOOD));
}
