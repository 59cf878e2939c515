//! Loads that race with packets and with each other.

use std::io::ErrorKind;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use nix::sched::{sched_setaffinity, CpuSet};
use nix::unistd::Pid;
use tsfw_kit::files;
use tsfw_kit::host::Host;
use tsfw_kit::netlink::Netlink;

use crate::hostile::{dropping, dropping_late};

/// Until `done`, sends from `cpu` to port 7 and to itself. Returns how many went to port 7.
fn chatter(socket: &UdpSocket, cpu: usize, done: &AtomicBool) -> u64 {
    let mut cpus = CpuSet::new();
    cpus.set(cpu).unwrap();
    sched_setaffinity(Pid::from_raw(0), &cpus).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let mut sent = 0;
    while !done.load(Relaxed) {
        for _ in 0..4 {
            // A drop on the way out is an error.
            let outcome = socket.send_to(b"x", "127.0.0.1:7").map_err(|error| error.kind());
            assert!(matches!(outcome, Ok(1) | Err(ErrorKind::PermissionDenied)), "{outcome:?}");
            sent += 1;
        }
        socket.send_to(b"x", socket.local_addr().unwrap()).unwrap();
        socket.recv(&mut [0]).expect("a packet that every ruleset allows was lost");
    }
    sent
}

#[test]
fn no_received_packet_slips_through_a_reload() {
    reload_under_traffic(["prerouting", "input"], 100);
}

/// Only a kernel that preempts, as the debug one does, can switch between a sender's hooks.
#[test]
fn no_sent_packet_slips_through_a_reload() {
    reload_under_traffic(["postrouting", "output"], 40);
}

/// Moves a drop between two `hooks` and priorities, so many `times` in the short form.
fn reload_under_traffic(hooks: [&str; 2], times: usize) {
    let host = Host::alone();
    // Each has one rule, whose counter goes on.
    let images =
        [dropping(&host, hooks[0]), dropping(&host, hooks[1]), dropping_late(&host, hooks[1])];
    let bind = |port| host.enter(|| UdpSocket::bind(("127.0.0.1", port))).unwrap();
    let (loader, blocked, done) = (Netlink::new(&host), bind(7), &AtomicBool::new(false));
    loader.load(&images[0]).unwrap();

    let rng = &mut fastrand::Rng::with_seed(1);
    let sent: u64 = thread::scope(|scope| {
        let senders = [0, 1].map(|cpu| (bind(0), cpu));
        let senders = senders.map(|(socket, cpu)| scope.spawn(move || chatter(&socket, cpu, done)));
        let loaded = (0..if files::thorough() { 1_000 } else { times })
            .try_for_each(|_| loader.load(&images[rng.usize(..images.len())]));
        done.store(true, Relaxed);
        loaded.unwrap();
        senders.into_iter().map(|sender| sender.join().unwrap()).sum()
    });
    blocked.set_nonblocking(true).unwrap();
    assert!(blocked.recv(&mut [0]).is_err(), "a packet that every ruleset blocks has passed");
    assert!(sent > 100);
    assert_eq!(host.packets(), [sent]);
}

#[test]
fn racing_loaders_never_mix_their_rulesets() {
    const LOADS: u64 = 20;
    let host = Host::new();
    let images = ["prerouting", "input", "forward", "output"].map(|hook| dropping(&host, hook));
    thread::scope(|scope| {
        for image in &images {
            let (socket, images) = (Netlink::new(&host), &images);
            scope.spawn(move || {
                for _ in 0..LOADS {
                    socket.load(image).unwrap();
                    match socket.live() {
                        Ok((_, live)) => assert!(images.contains(&live)),
                        Err(refused) => assert_eq!(refused.0, nix::errno::Errno::ESTALE),
                    }
                }
            });
        }
    });
    let (generation, live) = Netlink::new(&host).live().unwrap();
    assert!(generation == LOADS * images.len() as u64 && images.contains(&live));
}
