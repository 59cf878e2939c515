//! What root in a user namespace can take of the machine's memory and time.

use tsfw_kit::classbench::TCP;
use tsfw_kit::host::{as_nobody, Host};
use tsfw_kit::netlink::Attribute::*;
use tsfw_kit::netlink::{compile, Command, Netlink, FORMAT};
use tsfw_kit::packet::Packet;
use tsfw_kit::tun::Tun;
use tsfw_kit::{files, nft, samples};

use crate::lifetime::memory;
use crate::twins::raw_table;

/// Each list takes 204 KiB in the kernel, and next to nothing in `tsctl`.
fn recent_lists(count: usize) -> String {
    let lists = (0..count).map(|n| format!("-A INPUT -m recent --set --name l{n}\n"));
    format!("*filter\n{}COMMIT\n", String::from_iter(lists))
}

#[test]
fn a_container_s_rules_are_charged_to_its_cgroup() {
    let host = Host::alone();
    host.dir.write("rules", recent_lists(400));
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

#[test]
fn all_containers_of_a_user_share_a_quarter_of_the_memory() {
    let host = Host::alone();
    host.dir.write("rules", recent_lists(10));
    let load_as =
        |user| host.sh(&format!("su {user} -c 'unshare -Ur unshare -Urn tsctl load rules'"));
    let (socket, size) = (Netlink::new(&host.container()), memory("MemTotal:") / 4 - (1 << 20));
    as_nobody(|| {
        socket.ask(Command::Begin, &[Format(FORMAT), Slots(1)]).unwrap();
        socket.ask(Command::Write, &[Slot(0), Size(size as u32), Offset(0), Data(&[0])]).unwrap();
    });
    load_as("nobody").fails(1, &["a quarter of all memory"]);
    load_as("root").ok();
    drop(socket);
    load_as("nobody").ok();
}

#[test]
fn a_container_s_packets_get_less_work() {
    const DEPTH: usize = 15;
    let host = Host::new().container();
    let (socket, tun) = (Netlink::new(&host), Tun::new(&host));
    let calls = (0..DEPTH).map(|n| format!("chain c{n} {{ jump c{0}; jump c{0}; }}\n", n + 1));
    let chains =
        format!("table inet t {{\n{}chain c{DEPTH} {{ counter; }}\n}}", String::from_iter(calls));
    let rules = nft::chain("prerouting", "drop", "jump c0\naccept") + &chains;
    let image = compile(&host, &rules, "auto");
    let entered_and_accepted = || {
        tun.send(&samples::packets()[0]);
        host.packets()[..2].to_vec()
    };
    as_nobody(|| socket.load(&image)).unwrap();
    assert_eq!(entered_and_accepted(), [1, 0]);
    socket.load(&image).unwrap();
    assert_eq!(entered_and_accepted(), [2, 1]);
}

#[test]
fn short_chains_take_no_more_memory_than_their_owner_is_charged() {
    const LEFT: usize = 8 << 20;
    let host = Host::alone();
    let chains = String::from_iter((0..500).map(|n| format!("chain c{n} {{}}\n")));
    let image = compile(&host, &format!("table inet t {{\n{chains}}}"), "auto");
    let containers: Vec<_> = (0..40).map(|_| host.container()).collect();
    let sockets: Vec<_> = containers.iter().map(Netlink::new).collect();
    let (ballast, others) = sockets.split_first().unwrap();
    let size = (memory("MemTotal:") / 4 - LEFT) as u32;
    as_nobody(|| {
        ballast.ask(Command::Begin, &[Format(FORMAT), Slots(1)]).unwrap();
        ballast.ask(Command::Write, &[Slot(0), Size(size), Offset(0), Data(&[0])]).unwrap();
    });
    let before = memory("SUnreclaim:");
    let loaded = as_nobody(|| others.iter().take_while(|it| it.load(&image).is_ok()).count());
    let taken = memory("SUnreclaim:") - before;
    assert!((2..others.len()).contains(&loaded), "the quota did not end the {loaded} loads");
    // The rest is for the cgroup's word beside each object, and for slabs that are partly free.
    assert!(files::is_debug_kernel() || taken < LEFT + LEFT / 4, "{taken} bytes were taken");
}

#[test]
fn a_merged_packet_passes_the_string_rules_that_a_small_one_does() {
    let host = Host::new().container();
    let (socket, tun) = (Netlink::new(&host), Tun::new(&host));
    let search = |n| format!("-m string --algo kmp --string absent{n} -j DROP");
    let rules: Vec<_> = (0..100).map(search).chain(["-j ACCEPT".into()]).collect();
    let image = compile(&host, &raw_table(&rules), "auto");
    as_nobody(|| socket.load(&image)).unwrap();
    for size in [1400, 65_000] {
        tun.send(&Packet::new(TCP, "192.0.2.1:1", "192.0.2.2:2").payload(vec![0; size]).bytes());
    }
    assert_eq!(host.packets().last(), Some(&2));
}
