//! What the kernel knows about a packet means what it means in nftables, and rejects are heard.

use tsfw_kit::classbench::UDP;
use tsfw_kit::host::Host;
use tsfw_kit::network::{Network, Reach, Service};
use tsfw_kit::nft;
use tsfw_kit::packet::Packet;
use tsfw_kit::prefix::Family;

use crate::twins::{raw_table, Twins, NFT_COUNTS};

const CONDITIONS: [&str; 17] = [
    "ct state established",
    "ct state related",
    "ct state new",
    "ct state untracked",
    "ct status confirmed",
    "ct mark 9",
    "meta mark 7",
    "iifname lan",
    "oifname lo",
    "ether saddr != 02:00:00:00:00:99",
    "meta pkttype host",
    "meta pkttype broadcast",
    "meta skuid 0",
    "meta skgid 65534",
    "fib daddr type local",
    "fib daddr type broadcast",
    "fib saddr type unicast",
];

/// Gives some packets a mark, and leaves others untracked.
const MARKER: &str = "table inet marker {
    chain raw { type filter hook output priority raw; udp dport 98 notrack; }
    chain marks { type filter hook output priority -100; udp dport 99 meta mark set 7 ct mark set 9; }
}";

#[test]
fn facts_agree_with_nftables() {
    let net = Network::around(Host::new());
    let gateway = &net.gateway;
    // The kernel's own multicast and neighbour probes could come between the two loads, or the
    // two readings.
    let rules = CONDITIONS.map(|it| format!("meta pkttype != multicast {it} counter\n")).concat();
    let rules = format!("icmpv6 type 130-143 accept\n{rules}");
    let chains = ["prerouting", "input", "forward", "output", "postrouting"]
        .map(|hook| format!("chain {hook} {{\ntype filter hook {hook} priority 0\n{rules}}}\n"));
    gateway.load(format!("table inet t {{\n{}}}\n", chains.concat()));
    gateway.dir.write("marker", MARKER);
    gateway.sh("nft -f rules; nft -f marker").ok();

    for family in [Family::V4, Family::V6] {
        for target in [gateway, &net.server] {
            for service in [Service::Udp(53), Service::Ping] {
                assert_eq!(net.client.reach(target, family, service), Reach::Passed);
            }
        }
    }
    let send = "for to in 10.0.1.2 fd00:1::2 127.0.0.1 ::1; do
        for port in 98 99; do echo >/dev/udp/$to/$port; done
    done";
    gateway.dir.write("send", send);
    gateway.sh("bash send; su nobody -c 'bash send'").ok();
    net.client.sh("ping -c 1 -W 1 10.0.1.255 || true").ok();

    let theirs: Vec<u64> =
        gateway.sh(NFT_COUNTS).ok().lines().map(|it| it.parse().unwrap()).collect();
    let ours = gateway.show().rules.into_iter().filter(|rule| rule.text.ends_with("counter"));
    assert_eq!(ours.map(|rule| rule.packets).collect::<Vec<_>>(), theirs);
    for (index, condition) in CONDITIONS.iter().enumerate() {
        let mut counts = theirs.iter().skip(index).step_by(CONDITIONS.len());
        assert!(counts.any(|&count| count != 0), "nothing met `{condition}`");
    }
}

#[test]
fn in_a_vrf_each_tool_s_rules_get_its_own_idea_of_a_local_address() {
    const VRF: &str = "link add red type vrf table 7
        link set red up
        link set tun0 master red
        address add 192.0.2.2/24 dev tun0
        address add 2001:db8::2/64 dev tun0 nodad
        address add 192.0.2.3/32 dev lo
        address add 2001:db8::3/128 dev lo nodad";
    for family in Family::ALL {
        let address =
            |host| family.pick(format!("192.0.2.{host}:9"), format!("[2001:db8::{host}]:9"));
        let send = |twins: &Twins, host| {
            twins.send(&Packet::new(UDP, &address(1), &address(host)).bytes())
        };
        let rules = "iifname tun0 udp dport 9 fib daddr type local counter drop";
        let nft = Twins::nft(&nft::chain("prerouting", "drop", rules));
        let rule = "-i tun0 -p udp -m addrtype --dst-type LOCAL -j DROP";
        // One packet goes to the VRF's address, and two to the one outside it.
        // In IPv6, nftables finds both.
        let iptables = Twins::iptables(family, &raw_table(&[rule]));
        for (twins, local) in [(nft, family.pick(1, 3)), (iptables, 2)] {
            [&twins.ours, &twins.theirs].into_iter().for_each(|host| host.ip(VRF));
            [2, 3, 3].into_iter().for_each(|host| send(&twins, host));
            assert_eq!(twins.agreed(), [local], "{family:?}");
        }
    }
}

#[test]
fn rejects_reach_the_sender() {
    let net = Network::around(Host::new());
    let rules = "tcp dport 80 reject with tcp reset
        udp dport 81 reject with icmpx admin-prohibited
        udp dport 82 reject";
    net.gateway.sysctl("ipv4/icmp_ratelimit", "0");
    net.gateway.sysctl("ipv6/icmp/ratelimit", "0");
    for (hook, target) in [("input", &net.gateway), ("forward", &net.server)] {
        net.gateway.load(nft::chain(hook, "accept", rules));
        for family in [Family::V4, Family::V6] {
            for service in [Service::Tcp(80), Service::Udp(81), Service::Udp(82)] {
                let reach = net.client.reach(target, family, service);
                assert_eq!(reach, Reach::Rejected, "{hook} {family:?} {service:?}");
            }
            assert_eq!(net.client.reach(target, family, Service::Tcp(83)), Reach::Passed);
        }
    }
}

#[test]
fn a_connection_refused_by_icmp_ends_as_with_nftables() {
    let net = Network::around(Host::new());
    let reach =
        || [Family::V4, Family::V6].map(|it| net.client.reach(&net.gateway, it, Service::Tcp(81)));
    net.gateway.load(nft::chain(
        "input",
        "accept",
        "tcp dport 81 reject with icmpx admin-prohibited",
    ));
    let ours = reach();
    net.gateway.sh("tsctl flush; nft -f rules").ok();
    assert_eq!(ours, reach());
}
