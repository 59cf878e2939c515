//! What the module holds, it lets go of. These tests have the kernel to themselves.

use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

use tsfw_kit::classbench::{lines, UDP};
use tsfw_kit::files;
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::host::Host;
use tsfw_kit::netlink::{compile, Netlink};
use tsfw_kit::network::{Network, Reach, Service};
use tsfw_kit::nft;
use tsfw_kit::packet::Packet;
use tsfw_kit::prefix::Family;
use tsfw_kit::tun::Tun;

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "waited in vain until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// The bytes that `/proc/meminfo` gives after `label`.
pub fn memory(label: &str) -> usize {
    let meminfo = std::fs::read_to_string("/proc/meminfo").unwrap();
    let mut words = meminfo.split_whitespace().skip_while(|word| *word != label);
    words.nth(1).unwrap().parse::<usize>().unwrap() * 1024
}

/// The bytes that the kernel has allocated with `vmalloc`, as it does for anything large.
pub fn vmalloc_used() -> usize {
    memory("VmallocUsed:")
}

/// Compiles a large `image`. Returns a test of whether the kernel holds something of that size.
fn large_image(host: &Host) -> impl Fn() -> bool + use<> {
    host.dir.write("rules", lines(generate::rules(50_000, Family::V6, Shape::Acl, 1)));
    host.tsctl("compile rules -o image").ok();
    let threshold = vmalloc_used() + host.dir.read("image").len() / 4;
    move || vmalloc_used() > threshold
}

#[test]
fn rulesets_and_abandoned_uploads_are_freed() {
    let host = Host::alone();
    let is_held = large_image(&host);

    // `classify --kernel` uploads an image and never commits it.
    host.dir.write("trace", "::1 ::2 3 4 6\n".repeat(50_000));
    let mut command = host.dir.command("tsctl");
    command.args(["classify", "image", "trace", "--kernel"]).stdout(Stdio::null());
    let mut uploader = host.enter(|| command.spawn()).unwrap();
    wait_until("the upload is under way", &is_held);
    uploader.kill().unwrap();
    assert_eq!(uploader.wait().unwrap().code(), None, "it finished before it was killed");
    wait_until("the abandoned upload is freed", || !is_held());

    host.tsctl("load image").ok();
    assert!(is_held());
    host.tsctl("flush").ok();
    wait_until("the flushed ruleset is freed", || !is_held());

    let other = host.another();
    other.tsctl(&format!("load {}", host.dir.path("image").display())).ok();
    assert!(is_held());
    drop(other);
    wait_until("the ruleset has gone with its namespace", || !is_held());
}

/// The watchdog is set to stop the kernel if a CPU goes two seconds without scheduling.
#[test]
fn ten_million_rules_load_without_a_soft_lockup() {
    const THRESHOLD: &str = "/proc/sys/kernel/watchdog_thresh";
    if !files::thorough() {
        return files::skip("it needs TSFW_THOROUGH=1");
    }
    let host = Host::alone();
    let rules = nft::chain("input", "accept", &"drop\n".repeat(1_000_000));
    let (socket, mut image) = (Netlink::new(&host), compile(&host, &rules, "auto"));
    image.extend(vec![image[1].clone(); 9]);
    let usual = std::fs::read(THRESHOLD).unwrap();
    std::fs::write(THRESHOLD, "1").unwrap();
    // In the second load, every rule hands on its counter.
    let loaded = socket.load(&image).and_then(|()| socket.load(&image));
    let flushed = host.tsctl("flush");
    std::fs::write(THRESHOLD, usual).unwrap();
    loaded.unwrap();
    flushed.ok();
}

/// Runs `work` while packets of both families pour into `host`.
fn under_traffic(host: &Host, work: impl FnOnce() + Send) {
    let tun = Tun::new(host);
    let packets = [("192.0.2.1:9", "192.0.2.2:9"), ("[2001:db8::1]:9", "[2001:db8::2]:9")]
        .map(|(from, to)| Packet::new(UDP, from, to).bytes());
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            packets.iter().for_each(|packet| tun.send(packet));
        }
    });
}

#[test]
fn unloading_under_traffic() {
    let net = Network::around(Host::alone());
    let gateway = &net.gateway;
    let reach = || net.client.reach(gateway, Family::V4, Service::Udp(9));
    under_traffic(gateway, || {
        for _ in 0..5 {
            gateway.load(nft::chain("prerouting", "accept", "udp dport 9 drop"));
            wait_until("traffic meets the rule", || gateway.packets()[0] > 100);
            assert_eq!(reach(), Reach::Dropped);

            gateway.tsctl("flush").ok();
            gateway.unload_module();
            let (unloaded, complaint) = (reach(), gateway.tsctl("show"));
            gateway.sh("insmod /tsfw.ko").ok();
            assert_eq!(unloaded, Reach::Passed);
            complaint.fails(1, &["module"]);
            assert_eq!(gateway.show().generation, 0);
        }
    });
}

#[test]
fn the_module_stays_while_any_namespace_has_rules() {
    let net = Network::around(Host::alone());
    let (gateway, other) = (&net.gateway, net.gateway.another());
    let refuses = || gateway.sh("rmmod tsfw").status != Some(0);
    let rules = nft::chain("input", "drop", "");
    gateway.unload_module();
    gateway.sh("insmod /tsfw.ko").ok();

    gateway.load(&rules);
    assert!(refuses());
    assert_eq!(net.client.reach(gateway, Family::V4, Service::Ping), Reach::Dropped);

    // The rules that a pending load would bring back count too.
    gateway.dir.write("open", nft::chain("input", "accept", ""));
    gateway.sh("tsctl load open --confirm 600; tsctl flush").ok();
    assert!(refuses());

    other.load(&rules);
    gateway.sh("tsctl confirm; tsctl flush").ok();
    assert!(refuses());
    drop(other);
    gateway.unload_module();
    gateway.sh("insmod /tsfw.ko").ok();
}
