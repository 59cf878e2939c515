//! Each paper's engine equals a linear scan in the module, when asked and on packets.

use tsfw_kit::classbench::{lines, parse, TCP};
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::host::Host;
use tsfw_kit::packet::{is_deliverable, Packet};
use tsfw_kit::prefix::Family;
use tsfw_kit::scan::Scan;
use tsfw_kit::tun::{Tun, SPLIT_MINIMUM};
use tsfw_kit::{files, trace, PAPERS};

/// Compiling is slow under emulation, so the short form gives each 1k set to one engine.
#[test]
fn the_public_sets() {
    let endings = if files::thorough() { &["_1k", "_10k"][..] } else { &["_1k"] };
    for (number, path) in endings.iter().flat_map(|ending| files::classbench(ending)).enumerate() {
        let (host, rules) = (Host::new(), parse(&files::read(&path).unwrap()).unwrap());
        let trace = trace::searching(&rules, 500, 1);
        host.dir.link("rules", &path);
        let one = &PAPERS[number % PAPERS.len()..][..1];
        for engine in if files::thorough() { &PAPERS } else { one } {
            let (options, what) = (format!("--kernel --engine {engine}"), path.to_string_lossy());
            host.enter(|| host.dir.assert_classifies(&rules, &trace, &options, &what));
        }
    }
}

#[test]
fn random_sets_when_asked_and_on_packets() {
    for (seed, shape, count) in [(1, Shape::Mixed, 200), (2, Shape::Tangle, 40)] {
        let rules = Family::ALL.map(|family| generate::rules(count, family, shape, seed)).concat();
        let mut trace = trace::searching(&rules, 600, seed);
        trace.retain(is_deliverable);
        let (scan, mut predicted) = (Scan::new(&rules), vec![0; rules.len()]);
        trace.iter().filter_map(|header| scan.first(header)).for_each(|n| predicted[n - 1] += 1);
        for engine in PAPERS {
            let host = Host::new();
            let (tun, options) = (Tun::new(&host), format!("--kernel --engine {engine}"));
            host.dir.write("rules", lines(&rules));
            host.enter(|| host.dir.assert_classifies(&rules, &trace, &options, "random"));
            host.tsctl(&format!("load rules --engine {engine}")).ok();
            trace.iter().for_each(|&header| tun.send(&Packet::from(header).bytes()));
            assert_eq!(host.packets(), predicted, "{engine}");
        }
    }
}

/// Table 3 of the Kd-tree paper, with 192.0.2.7 as host A.
const POLICY: &str = r#"*raw
:PREROUTING ACCEPT [0:0]
-A PREROUTING -d 10.1.1.0/24 -p tcp --dport 79 -j LOG --log-prefix "ids[finger] "
-A PREROUTING -d 10.1.1.0/24 -p tcp --dport 80 -m string --algo bm --string "/cgi-bin/phf" -j LOG --log-prefix "ids[PHF probe] "
-A PREROUTING -s 192.0.2.7 -d 10.1.1.0/24 -p tcp --dport 6000:6010 -j LOG --log-prefix "ids[X traffic] "
-A PREROUTING -d 192.168.1.0/24 -p tcp --dport 143 -m string --algo bm --hex-string "|E8C0FFFFFF|/bin/sh" -j LOG --log-prefix "ids[IMAP buffer overflow] "
-A PREROUTING -d 10.1.1.0/24 -p tcp --dport 80 --tcp-flags ALL PSH,ACK -m string --algo bm --string "/cgi-bin/perl.exe?" -j LOG --log-prefix "ids[CGI-perl.exe probe] "
COMMIT
"#;

/// Where the flags of a TCP header lie in an IPv4 packet without options.
const FLAGS: usize = 33;
const SYN: u8 = 0x02;
const PSH_ACK: u8 = 0x18;

/// A packet's source, destination, flags and payload, and the alerts that it must raise.
type Case = (&'static str, &'static str, u8, &'static [u8], &'static [&'static str]);

const BOTH: &[u8] = b"/cgi-bin/perl.exe? /cgi-bin/phf";
const SHELL: &[u8] = b"\xe8\xc0\xff\xff\xff/bin/sh";
const CASES: [Case; 9] = [
    ("192.0.2.1:9", "10.1.1.5:79", SYN, b"", &["finger"]),
    ("192.0.2.1:9", "10.1.1.5:80", PSH_ACK, b"/index.html", &[]),
    ("192.0.2.1:9", "10.1.1.5:80", SYN, BOTH, &["PHF probe"]),
    ("192.0.2.1:9", "10.1.1.5:80", PSH_ACK, BOTH, &["PHF probe", "CGI-perl.exe probe"]),
    ("192.0.2.1:9", "10.1.2.5:80", PSH_ACK, BOTH, &[]),
    ("192.0.2.7:9", "10.1.1.5:6010", SYN, b"", &["X traffic"]),
    ("192.0.2.1:9", "10.1.1.5:6010", SYN, b"", &[]),
    ("192.0.2.1:9", "192.168.1.5:143", PSH_ACK, SHELL, &["IMAP buffer overflow"]),
    ("192.0.2.1:9", "192.168.1.5:143", PSH_ACK, b"/bin/sh", &[]),
];

#[test]
fn the_intrusion_policy_raises_its_alerts() {
    std::fs::write("/proc/sys/net/netfilter/nf_log_all_netns", "1").unwrap();
    let mut expected = Vec::new();
    for engine in PAPERS {
        let host = Host::new();
        let tun = Tun::new(&host);
        host.dir.write("policy", POLICY);
        host.tsctl(&format!("load policy --engine {engine}")).ok();
        for (from, to, flags, payload, alerts) in CASES {
            let padded = [payload, &[b' '; SPLIT_MINIMUM]].concat();
            let mut packet = Packet::new(TCP, from, to).payload(padded).bytes();
            packet[FLAGS] = flags;
            tun.send(&packet);
            // The payload's first five bytes stay in the linear part.
            tun.send_split(&packet, 45);
            expected.extend(alerts.repeat(2));
        }
        let log = host.sh("dmesg").ok();
        let alerts = log.lines().filter_map(|line| line.split_once("ids[")?.1.split_once(']'));
        assert_eq!(alerts.map(|(alert, _)| alert).collect::<Vec<_>>(), expected, "{engine}");
    }
}
