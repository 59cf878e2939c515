//! Loads that lose their memory, their loader, their namespace or their module.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use tsfw_kit::host::Host;
use tsfw_kit::netlink::Attribute::*;
use tsfw_kit::netlink::{compile, load_messages, Command, Netlink};
use tsfw_kit::samples;
use tsfw_kit::tun::Tun;

use crate::hostile::dropping;
use crate::lifetime::{vmalloc_used, wait_until};

const FAILSLAB: &str = "/sys/kernel/debug/failslab";

/// Runs `work` while this thread's `nth` allocation fails. `None` if it makes fewer.
fn failing<T>(nth: u32, work: impl FnOnce() -> T) -> Option<T> {
    let control =
        File::options().read(true).write(true).open("/proc/thread-self/fail-nth").unwrap();
    control.write_at(nth.to_string().as_bytes(), 0).unwrap();
    let (result, mut left) = (work(), [0]);
    control.read_at(&mut left, 0).unwrap();
    control.write_at(b"0", 0).unwrap();
    (left == *b"0").then_some(result)
}

#[test]
fn each_allocation_of_a_load_and_a_rollback_can_fail() {
    let host = Host::new();
    if !fs::exists(FAILSLAB).unwrap() {
        return writeln!(io::stderr(), "skipping: only --debug can fail allocations").unwrap();
    }
    host.sh(&format!("cd {FAILSLAB}; echo 0 >verbose; echo N >ignore-gfp-wait")).ok();
    let (control, tun, packets) = (Netlink::new(&host), Tun::new(&host), samples::packets());
    let (old, new) = (dropping(&host, "input"), compile(&host, samples::IPTABLES, "splay"));
    let mut refusals = 0;
    for nth in 1.. {
        control.load(&old).unwrap();
        // A socket that has lost a message is of no more use.
        let socket = Netlink::new(&host);
        let attempt = || socket.load(&new).and_then(|()| socket.ask(Command::Rollback, &[]));
        let Some(answer) = failing(nth, attempt) else { break };
        let (_, live) = control.live().unwrap();
        assert!(live == old || live == new && answer.is_err(), "allocation {nth}");
        if let Err(refused) = answer {
            assert!(matches!(refused.0, Errno::ENOMEM | Errno::ENOBUFS), "{nth}: {refused:?}");
            refusals += 1;
        }
        tun.send(&packets[0]);
    }
    assert!(refusals > 50, "only {refusals} allocations failed");
}

/// All that the kernel sees of a loader's death is that its socket closes.
#[test]
fn a_loader_can_die_after_any_request() {
    let host = Host::new();
    let (old, new) = (dropping(&host, "input"), compile(&host, samples::NFTABLES, "auto"));
    let (control, requests) = (Netlink::new(&host), load_messages(&new));
    control.load(&old).unwrap();
    for sent in 0..=requests.len() {
        let socket = Netlink::new(&host);
        socket.ask(Command::Turn, &[]).unwrap();
        requests[..sent].iter().for_each(|request| drop(socket.send(request).unwrap()));
        drop(socket);
        assert!(&control.live().unwrap().1 == if sent == requests.len() { &new } else { &old });
    }
    // It would wait in vain if a dead loader had kept its turn.
    host.load(samples::IPTABLES);
}

#[test]
fn an_upload_goes_with_its_namespace_or_the_module() {
    const SIZE: u32 = 16 << 20;
    let host = Host::alone();
    let threshold = vmalloc_used() + SIZE as usize / 2;
    let upload = |host: &Host| {
        let socket = Netlink::new(host);
        socket.ask(Command::Begin, &[Format(1), Slots(1)]).unwrap();
        socket.ask(Command::Write, &[Slot(0), Size(SIZE), Offset(0), Data(&[0; 8])]).unwrap();
        assert!(vmalloc_used() > threshold);
        socket
    };
    // The socket is the last thing to keep this namespace.
    drop(upload(&host.another()));
    wait_until("the upload has gone with its namespace", || vmalloc_used() < threshold);

    let socket = upload(&host);
    host.sh("rmmod tsfw; insmod /tsfw.ko").ok();
    wait_until("the upload has gone with the module", || vmalloc_used() < threshold);
    assert!(socket.ask(Command::Commit, &[]).is_err());
}

#[test]
fn a_container_s_rules_are_charged_to_its_cgroup() {
    let host = Host::alone();
    // Each list takes 204 KiB in the kernel, and next to nothing in `tsctl`.
    let lists =
        String::from_iter((0..400).map(|n| format!("-A INPUT -m recent --set --name l{n}\n")));
    host.dir.write("rules", format!("*filter\n{lists}COMMIT\n"));
    host.sh(
        "mkdir groups; mount -t cgroup2 none groups; echo +memory >groups/cgroup.subtree_control",
    )
    .ok();
    let load_within = |mebibytes: u32| {
        host.sh(&format!(
            r#"group=groups/{mebibytes}; mkdir $group; echo {mebibytes}M >$group/memory.max
            echo $$ >$group/cgroup.procs
            su nobody -c "unshare -Urn sh -c 'tsctl load rules >/dev/null && cat $group/memory.current'""#
        ))
    };
    // The report of a cgroup that is out of memory has a call trace, which would fail the run.
    host.sh("dmesg -n 3").ok();
    let [ample, scarce] = [400, 40].map(load_within);
    host.sh("dmesg -n 5; umount groups").ok();
    assert!(ample.ok().trim().parse::<u32>().unwrap() > 400 * (204 << 10));
    assert_ne!(scarce.status, Some(0));
}
