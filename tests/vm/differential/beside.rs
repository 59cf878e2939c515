//! What tsfw leaves to the rest of netfilter.

use tsfw_kit::host::Host;
use tsfw_kit::network::Reach::{Dropped, Passed};
use tsfw_kit::network::{Network, Service};
use tsfw_kit::prefix::Family;

#[test]
fn nat_by_nft_keeps_working() {
    let net = Network::around(Host::new());
    let nat = "table ip nat {
        chain in { type nat hook prerouting priority dstnat; ip daddr 10.0.1.1 dnat to 10.0.2.2; }
        chain out { type nat hook postrouting priority srcnat; oifname wan masquerade; }
    }";
    net.gateway.dir.write("nat", nat);
    net.gateway.sh("nft -f nat").ok();
    // The server answers only to its own network, so nothing passes without masquerading.
    net.server.ip("route del default");
    net.gateway.load(
        "*nat\n-A POSTROUTING -o wan -j MASQUERADE\nCOMMIT\n*filter\n:FORWARD DROP\n\
         -A FORWARD -p udp --dport 69 -j DROP\n-A FORWARD -m conntrack --ctstate DNAT -j DROP\n\
         -A FORWARD -d 10.0.2.2 -m conntrack --ctstate SNAT,NEW -j ACCEPT\n\
         -A FORWARD -m state --state ESTABLISHED -j ACCEPT\nCOMMIT\n",
    );
    let reach = |service| net.client.reach(&net.server, Family::V4, service);
    assert_eq!([Service::Tcp(80), Service::Udp(69)].map(reach), [Passed, Dropped]);
    assert_eq!(net.client.reach(&net.gateway, Family::V4, Service::Ping), Dropped);
    assert_eq!(net.gateway.packets()[..2], [1, 1]);
}

#[test]
fn only_state_switches_connection_tracking_on() {
    let net = Network::around(Host::new());
    let tracked_after = |rule: &str| {
        net.gateway.load(format!("*filter\n-A FORWARD -s 10.0.1.2 {rule}\nCOMMIT\n"));
        assert_eq!(net.client.reach(&net.server, Family::V4, Service::Udp(53)), Passed);
        net.gateway.sh("cat /proc/sys/net/netfilter/nf_conntrack_count").ok().trim() != "0"
    };
    assert!(!tracked_after("-p tcp -m recent --set -m limit -j REJECT"));
    assert!(tracked_after("-m state --state NEW"));
}

#[test]
fn connections_of_both_families_are_tracked() {
    let net = Network::around(Host::new());
    let rules = "ct state established accept\nudp dport 53 ct state new accept";
    net.gateway.load(tsfw_kit::nft::chain("forward", "drop", rules));
    for family in Family::ALL {
        assert_eq!(net.client.reach(&net.server, family, Service::Udp(53)), Passed);
    }
}
