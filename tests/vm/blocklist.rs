//! Address lists block exactly the sources, or the destinations, that they cover.

use std::net::IpAddr;

use tsfw_kit::classbench::{lines, Header, UDP};
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::host::Host;
use tsfw_kit::network::{Network, Reach, Service};
use tsfw_kit::packet::{is_deliverable, Packet};
use tsfw_kit::prefix::{Family, Prefix};
use tsfw_kit::tun::Tun;
use tsfw_kit::{files, nft};

/// Which of `addresses` lie in a prefix. Each prefix marks its stretch of the sorted addresses.
fn covered(prefixes: &[Prefix], mut addresses: Vec<IpAddr>) -> Vec<(IpAddr, bool)> {
    addresses.sort();
    let mut marked: Vec<_> = addresses.into_iter().map(|address| (address, false)).collect();
    for prefix in prefixes {
        let start = marked.partition_point(|(address, _)| *address < prefix.first);
        let inside =
            marked[start..].iter_mut().take_while(|(address, _)| prefix.contains(*address));
        inside.for_each(|(_, mark)| *mark = true);
    }
    marked
}

/// Loads the file `list`, which holds `prefixes`, and sends from both sides of many of their edges.
fn blocks_exactly(host: &Host, prefixes: &[Prefix]) {
    const LISTED: u16 = 1;
    const UNLISTED: u16 = 2;
    let survivors = format!("udp dport {LISTED} drop\nudp dport {UNLISTED} drop");
    host.dir.write("survivors", nft::chain("prerouting", "drop", &survivors));
    host.tsctl("load survivors --block list").ok();

    let tun = Tun::new(host);
    let edges = prefixes.iter().step_by(prefixes.len() / 1_500).flat_map(|prefix| prefix.edges());
    let mut sent = [0, 0];
    for (saddr, listed) in covered(prefixes, edges.collect()) {
        let daddr = Family::of(saddr).address(0x2001_0db8 << 96);
        let dport = if listed { LISTED } else { UNLISTED };
        let header = Header { saddr, daddr, sport: 4000, dport, proto: UDP };
        if is_deliverable(&header) {
            tun.send(&Packet::from(header).bytes());
            sent[usize::from(listed)] += 1;
        }
    }
    let [unlisted, listed] = sent;
    assert!(unlisted > 100 && listed > 100, "{sent:?}");

    let (survivors, blocking): (Vec<_>, Vec<_>) =
        host.show().rules.into_iter().partition(|rule| rule.file == "survivors");
    assert_eq!([survivors[0].packets, survivors[1].packets], [0, unlisted]);
    assert_eq!(blocking.iter().map(|rule| rule.packets).sum::<u64>(), listed);
}

#[test]
fn the_bgp_table() {
    let Some(path) = files::shared("lists/ipasn6_20151101.dat.gz") else { return };
    let text = files::read(&path).unwrap();
    let routes = text.lines().filter_map(|line| line.split_once('\t'));
    let prefixes: Vec<_> = routes.filter_map(|(prefix, _)| prefix.parse().ok()).collect();
    assert_eq!(prefixes.len(), 606_138 + 27_693);
    let host = Host::new();
    host.dir.link("list", &path);
    blocks_exactly(&host, &prefixes);
}

#[test]
fn a_generated_list() {
    let rules = Family::ALL.map(|family| generate::rules(10_000, family, Shape::Acl, 1)).concat();
    let prefixes: Vec<_> =
        rules.iter().map(|rule| rule.saddr).filter(|prefix| prefix.len > 0).collect();
    let host = Host::new();
    host.dir.write("list", lines(&prefixes));
    blocks_exactly(&host, &prefixes);
}

#[test]
fn allow_makes_exceptions() {
    let net = Network::around(Host::new());
    net.gateway.dir.write("block", "10.0.0.0/8\nfd00::/16\n");
    net.gateway.dir.write("allow", "10.0.1.2\nfd00:1::/64\n");
    net.gateway.tsctl("load --block block --allow allow").ok();
    for family in Family::ALL {
        assert_eq!(net.client.reach(&net.gateway, family, Service::Tcp(22)), Reach::Passed);
        assert_eq!(net.server.reach(&net.gateway, family, Service::Tcp(22)), Reach::Dropped);
    }
}

#[test]
fn destinations_are_blocked_for_this_host_and_those_behind_it() {
    let net = Network::around(Host::new());
    let (client, gateway, server) = (&net.client, &net.gateway, &net.server);
    let expect = |to_server: Reach| {
        for family in Family::ALL {
            assert_eq!(gateway.reach(server, family, Service::Udp(53)), to_server);
            assert_eq!(client.reach(server, family, Service::Tcp(80)), to_server);
            assert_eq!(gateway.reach(client, family, Service::Tcp(80)), Reach::Passed);
        }
    };
    gateway.dir.write("servers", "10.0.2.0/24\nfd00:2::/64\n");
    gateway.dir.write("allow", "10.0.2.2\nfd00:2::2\n");
    gateway.tsctl("load --block-to servers --allow allow").ok();
    expect(Reach::Passed);
    gateway.tsctl("load --block-to servers").ok();
    expect(Reach::Dropped);

    let rules = gateway.show().rules;
    assert!(rules.len() == 2 && rules.iter().all(|rule| rule.packets >= 2));
    let packet = "tcp 10.0.1.2:1 > 10.0.2.2:80 hook forward";
    let explained = gateway.sh(&format!("tsctl explain --packet '{packet}'")).ok();
    assert!(explained.starts_with("drop by servers:1: 10.0.2.0/24"), "{explained}");

    gateway.dir.write("saved", gateway.tsctl("save").ok());
    gateway.tsctl("delete element inet blocklist block_to4 { 10.0.2.0/24 }").ok();
    gateway.tsctl("delete element inet blocklist block_to6 { fd00:2::/64 }").ok();
    expect(Reach::Passed);
    gateway.tsctl("load saved").ok();
    expect(Reach::Dropped);

    let session = "SSH_CONNECTION='10.0.2.2 4000 10.0.2.1 22'";
    let warned = gateway.sh(&format!("{session} tsctl load --block-to servers 2>&1")).ok();
    assert!(warned.contains("servers:1:") && warned.contains("cut this SSH session"), "{warned}");
}
