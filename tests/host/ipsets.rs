//! Each type of ipset matches what it does in the kernel, also after `save` and from an image.

use std::time::Duration;

use serde_json::Value;
use tsfw_image::Image;

use crate::workdir;

const SETS: &str = "create services hash:ip,port
add services 192.0.2.1,22
add services 192.0.2.1,udp:50-53
add services 192.0.2.1,icmp:echo-request
add services 192.0.2.1,23
del services 192.0.2.1,tcp:23
create links hash:net,iface
add links 198.51.100.0/24,eth0
add links 0.0.0.0/0,veth wildcard
create macs hash:mac
add macs 02:00:00:00:00:01
create marked hash:ip,mark markmask 0xff
add marked 198.51.100.7,0x105
create paths hash:net,port,net
add paths 198.51.100.0/24,tcp:80,192.0.2.0/28
create ports bitmap:port range 0-1023
add ports 0-22
create near bitmap:ip range 198.51.100.0/24
add near 198.51.100.7
create six hash:net family inet6
add six 2001:db8::/64
create all list:set
add all near
add all six
add all ports
";

const SSH: &str = "tcp 198.51.100.7:4000 > 192.0.2.1:22";
const WEB: &str = "tcp 198.51.100.8:4000 > 192.0.2.1:80";
const DNS: &str = "udp 198.51.100.8:22 > 192.0.2.1:53";
const PING: &str = "icmp 198.51.100.8 > 192.0.2.1 type 8 code 0";

/// What follows `--match-set`, some packets that are in the set, and some that are not.
#[rustfmt::skip]
const CASES: &[(&str, &[&str], &[&str])] = &[
    ("services dst,dst", &[SSH, DNS, PING], &[WEB, "tcp 198.51.100.7:1 > 192.0.2.1:23"]),
    ("services dst,src", &[PING, "udp 198.51.100.8:50 > 192.0.2.1:1"], &[SSH, DNS]),
    ("services dst", &[], &[SSH]),
    ("links src,src", &["udp 198.51.100.7:1 > 192.0.2.1:1 iif eth0", "udp 10.0.0.1:1 > 192.0.2.1:1 iif veth7"],
        &["udp 10.0.0.1:1 > 192.0.2.1:1 iif eth0"]),
    ("macs src", &["udp 10.0.0.1:1 > 192.0.2.1:1 ether 02:00:00:00:00:01"], &[SSH]),
    ("marked src,src", &["udp 198.51.100.7:1 > 192.0.2.1:1 mark 0x205"], &[SSH]),
    ("paths src,dst,dst", &[WEB], &[SSH]),
    ("ports dst", &[SSH], &[WEB, PING]),
    ("all src", &[SSH, DNS], &[WEB, PING]),
];

/// What `tsctl save` prints while `image` is loaded.
fn saved(image: &[u8]) -> String {
    let image = Image::from_file(image).unwrap();
    let lines = tsfw_syntax::save::lines(&image.catalog().unwrap(), &mut &image, Duration::ZERO);
    lines.unwrap().join("\n")
}

#[test]
fn each_type_matches_its_packets() {
    let dir = workdir();
    dir.write("sets", SETS);
    for (set, members, others) in CASES {
        // The first rule takes the plain lookup for TCP. Every packet meets one of the other two.
        let rules = format!(
            "*filter\n:FORWARD -\n-A INPUT -p tcp -m set --match-set {set} -j DROP\n\
             -A INPUT -m set ! --match-set {set} -j ACCEPT\n-A INPUT -p tcp -j REJECT\n\
             -A INPUT -m set --match-set {set} -j DROP\n-A INPUT -j REJECT\nCOMMIT\n"
        );
        dir.write("rules.v4", rules);
        dir.tsctl("compile sets rules.v4 -o image").ok();
        dir.write("saved", saved(&dir.read("image")));
        for (packets, verdict) in [(members, "drop"), (others, "accept")] {
            for (packet, input) in packets.iter().flat_map(|it| [(it, "image"), (it, "saved")]) {
                let command = format!("explain {input} --json --packet");
                let ruling: Value = dir.tsctl_ending_in(&command, packet).json();
                assert_eq!(ruling["verdict"], verdict, "{input}: {set}: {packet}");
            }
        }
    }
}

#[test]
fn a_set_without_addresses_serves_both_families() {
    let dir = workdir();
    dir.write("sets", SETS);
    dir.write("rules.v6", "*filter\n-A INPUT -m set --match-set all dst -j DROP\nCOMMIT\n");
    dir.write("other", "table inet other {}");
    dir.tsctl("compile sets rules.v6 -o image").ok();
    for (destination, verdict) in [
        ("[2001:db8::1]:80", "drop"),
        ("[2001:db8:1::1]:22", "drop"),
        ("[2001:db8:1::1]:80", "accept"),
    ] {
        // Beside another input, the image's rules are read again from their text.
        let packet = format!("tcp [2001:db8:2::1]:4000 > {destination}");
        let ruling: Value =
            dir.tsctl_ending_in("explain image other --json --packet", &packet).json();
        assert_eq!(ruling["verdict"], verdict, "{packet}");
    }
}

#[test]
fn entries_that_ipset_would_not_take_are_refused() {
    let dir = workdir();
    for (line, why) in [
        ("add services 192.0.2.1", "an entry for a set of type hash:ip,port"),
        ("add services 192.0.2.1,vrrp:5", "no such ports"),
        ("add ports 1024", "outside the range"),
        ("add macs 00:00:00:00:00:00", "all zeros"),
        ("add all all", "cannot be in another"),
        ("add paths 10.0.0.0/8,80,10.0.0.0/8 nomatch", "`nomatch` is not supported"),
        ("del services 192.0.2.1,udp:51", "a part of a range"),
        ("create b bitmap:port", "`range`"),
    ] {
        dir.write("sets", format!("{SETS}{line}\n"));
        dir.tsctl("check sets").fails(1, &["sets:26", why]);
    }
}
