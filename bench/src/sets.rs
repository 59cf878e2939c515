//! Instructions a packet for large sets, and to load them.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use fastrand::Rng;
use tsfw_kit::classbench::{lines, Header, UDP};
use tsfw_kit::files;
use tsfw_kit::prefix::Prefix;

use crate::inputs::Inputs;
use crate::meter::{mean, packets, Meter};
use crate::report::{figure, Table};

const PACKETS: usize = 2_000;

pub fn run(inputs: &Inputs) {
    let table = Table::new(
        "Instructions a packet over an empty nftables chain, and millions to load",
        &["set and tool", "a packet", "load"],
    );
    let measure = |name: String, command: &str, text: &str, sent: &[Vec<u8>]| {
        let (meter, load) = Meter::loaded(command, text);
        table.row(name, [mean(&meter.added(sent)), load / 1e6].map(figure));
    };
    let rng = &mut Rng::with_seed(1);

    let mut list = blocklist(rng);
    list.truncate(if inputs.quick { 30_000 } else { usize::MAX });
    let sent = packets((0..PACKETS).map(|_| header(list[rng.usize(..list.len())], 53, rng)));
    let name = |tool: &str| format!("{} prefixes, {tool}", list.len());
    measure(name("tsfw"), "tsctl load --block rules", &lines(&list), &sent);
    let set = nft_set("ipv4_addr; auto-merge", "ip saddr", list.iter().map(Prefix::to_string));
    measure(name("nftables"), "nft -f rules", &set, &sent);
    let adds = lines(list.iter().map(|prefix| format!("add s {prefix}")));
    let ipset = "ipset restore <rules; iptables-legacy -t raw -A PREROUTING -m set --match-set s src -j DROP";
    measure(
        name("ipset"),
        ipset,
        &format!("create s hash:net hashsize 262144 maxelem 1000000\n{adds}"),
        &sent,
    );

    for count in [1_000, 10_000] {
        let pairs: Vec<_> =
            networks(count, rng).into_iter().map(|net| (net, rng.u16(1..))).collect();
        let sent =
            packets(pairs.iter().cycle().take(PACKETS).map(|&(net, port)| header(net, port, rng)));
        let elements = pairs.iter().map(|(net, port)| format!("{net} . {port}"));
        let set = nft_set("ipv4_addr . inet_service", "ip saddr . udp dport", elements);
        measure(format!("{count} net . port, tsfw"), "tsctl load rules", &set, &sent);
        measure(format!("{count} net . port, nftables"), "nft -f rules", &set, &sent);
    }
}

pub fn print_blocklist() {
    print!("{}", lines(blocklist(&mut Rng::with_seed(1))));
}

/// The IPv4 prefixes of a BGP table, or as many generated ones.
fn blocklist(rng: &mut Rng) -> Vec<Prefix> {
    let Some(path) = files::shared("lists/ipasn6_20151101.dat.gz") else {
        return networks(606_000, rng);
    };
    let text = files::read(&path).unwrap();
    let prefixes = text.lines().filter_map(|line| line.split('\t').next()?.parse::<Prefix>().ok());
    prefixes.filter(|prefix| prefix.first.is_ipv4() && prefix.len > 0).collect()
}

/// So many distinct /24 networks.
fn networks(count: usize, rng: &mut Rng) -> Vec<Prefix> {
    let mut numbers = BTreeSet::new();
    while numbers.len() < count {
        numbers.insert(rng.u32(1 << 16..224 << 16));
    }
    numbers.into_iter().map(|number| Prefix::new(Ipv4Addr::from(number << 8).into(), 24)).collect()
}

fn header(from: Prefix, dport: u16, rng: &mut Rng) -> Header {
    let daddr = IpAddr::from([192, 0, 2, 1]);
    Header { saddr: from.fill(rng.u128(..)), daddr, sport: 4000, dport, proto: UDP }
}

/// A file that drops what `key` finds in an interval set of `elements`.
fn nft_set(kind: &str, key: &str, elements: impl Iterator<Item = String>) -> String {
    let elements = elements.collect::<Vec<_>>().join(",\n");
    format!(
        "table ip t {{\nset s {{ type {kind}; flags interval; elements = {{\n{elements}\n}} }}\n\
         chain c {{ type filter hook prerouting priority -300; {key} @s drop; }}\n}}\n"
    )
}
