//! Instructions a packet for real iptables and nftables files, in tsfw and in their own tool.

use std::path::PathBuf;

use tsfw_kit::classbench::{TCP, UDP};
use tsfw_kit::files;
use tsfw_kit::packet::Packet;

use crate::meter::{mean, Meter};
use crate::report::{figure, geometric_means, Table};

/// Ports that firewalls tend to name, and one that they do not.
const SERVICES: [(u8, u16); 6] =
    [(TCP, 22), (TCP, 80), (TCP, 443), (TCP, 4321), (UDP, 53), (UDP, 4321)];

/// A remote address, this host's, and one that it forwards to, for each family.
const ADDRESSES: [[&str; 3]; 2] = [
    ["203.0.113.9", "192.0.2.1", "198.51.100.7"],
    ["[2001:db8:9::9]", "[2001:db8:1::1]", "[2001:db8:2::7]"],
];

const NETWORK: &str = "link add out0 type dummy\nlink set out0 up\n\
    addr add 192.0.2.1/24 dev tun0\naddr add 2001:db8:1::1/64 dev tun0 nodad\n\
    route add 198.51.100.0/24 dev out0\nroute add 2001:db8:2::/64 dev out0\n\
    route add default dev tun0\nroute add ::/0 dev tun0";

pub fn run() {
    let table = Table::new(
        "Instructions for a new flow's first packet, to this host or through it, the whole stack included",
        &["file", "rules", "tsfw", "its own tool", "difference"],
    );
    let mut rows = Vec::new();
    for path in ["iptables", "nftables"]
        .into_iter()
        .filter_map(files::shared)
        .flat_map(|folder| files::walk(&folder))
    {
        let Ok(text) = files::read(&path) else { continue };
        let text = filtering_part(&files::fill_blanks(&text));
        let ipv6 = text.contains("ip6tables") || path.extension().is_some_and(|it| it == "v6");
        // nft would do the translation that tsfw leaves to it.
        if text.contains("type nat") {
            continue;
        }
        let text = if ipv6 { format!("# ip6tables-save\n{text}") } else { text };
        let tool = match (text.contains("COMMIT"), ipv6) {
            (true, false) => "iptables-legacy-restore rules",
            (true, true) => "ip6tables-legacy-restore rules",
            (false, _) => "nft -f rules",
        };
        let [Some(own), Some(peer)] =
            ["tsctl load rules", tool].map(|command| load(command, &text))
        else {
            continue;
        };
        let [from, to @ ..] = ADDRESSES[usize::from(ipv6)];
        let packet = |to, (proto, port)| {
            Packet::new(proto, &format!("{from}:4000"), &format!("{to}:{port}")).bytes()
        };
        let sent: Vec<_> =
            to.iter().flat_map(|to| SERVICES.map(|service| packet(to, service))).collect();
        let costs = own.beside(&peer, &sent);
        let row = [0, 1].map(|side| mean(&costs.iter().map(|pair| pair[side]).collect::<Vec<_>>()));
        let name: PathBuf = path.iter().skip(path.iter().count() - 2).collect();
        let rules = own.host.show().rules.len().to_string();
        table.row(name.display(), [rules, figure(row[0]), figure(row[1]), figure(row[0] - row[1])]);
        rows.push(row);
    }
    let [own, peer] = geometric_means(&rows);
    table.row("geometric mean", [f64::NAN, own, peer, f64::NAN].map(figure));
}

/// An iptables dump without the tables that tsfw leaves to iptables. Other text is unchanged.
fn filtering_part(text: &str) -> String {
    let mut keep = true;
    let lines = text.split_inclusive('\n').filter(|line| {
        if let Some(table) = line.strip_prefix('*') {
            keep = matches!(table.trim(), "filter" | "raw");
        }
        keep
    });
    lines.collect()
}

/// A gateway with `text` loaded by `command`, unless that refuses it.
fn load(command: &str, text: &str) -> Option<Meter> {
    let meter = Meter::new();
    meter.host.ip(NETWORK);
    meter.host.sysctl("ipv4/ip_forward", "1");
    meter.host.sysctl("ipv6/conf/all/forwarding", "1");
    meter.host.dir.write("rules", text);
    (meter.host.sh(command).status == Some(0)).then_some(meter)
}
