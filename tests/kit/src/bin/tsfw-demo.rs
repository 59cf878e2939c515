//! What `make demo` runs in the guest: a gateway with 100,000 rules and NAT, and real connections
//! through it.

use std::net::IpAddr;
use std::process::ExitCode;

use tsfw_kit::classbench::{lines, Header, Rule, ANY_PORT, TCP, UDP};
use tsfw_kit::connection::Connection;
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::host::{Host, ShownRule};
use tsfw_kit::network::{Network, Reach, Service};
use tsfw_kit::prefix::Family;
use tsfw_kit::scan::Scan;
use tsfw_kit::{nft, trace};

const RULES: usize = 100_000;
/// The policy's first rule, ahead of the generated ones.
const REPLIES: &str = r#"iifname "wan" accept"#;

/// What the gateway loads last: the office shares its address, and offers a web server.
const NAT: &str = r#"table ip office {
  chain inward {
    type nat hook prerouting priority dstnat;
    iifname "wan" tcp dport 8080 dnat to 10.0.1.2:80
  }
  chain outward {
    type nat hook postrouting priority srcnat;
    oifname "wan" masquerade
  }
}
"#;

/// A connection to try.
struct Trial {
    header: Header,
    service: Service,
    /// The generated rule that a linear scan finds for it, numbered from 1.
    rule: Option<usize>,
}

impl Trial {
    fn expected(&self) -> Reach {
        if self.rule.is_some_and(accepts) {
            Reach::Passed
        } else {
            Reach::Dropped
        }
    }
}

/// Every third generated rule drops.
fn accepts(number: usize) -> bool {
    !number.is_multiple_of(3)
}

/// `text` in the style with this terminal code. The guest has no terminal, so `--colour` asks for it.
fn paint(code: &str, text: &str) -> String {
    let wanted = std::env::args().any(|word| word == "--colour");
    if wanted {
        format!("\x1b[{code}m{text}\x1b[0m")
    } else {
        text.into()
    }
}

fn heading(text: &str) {
    println!("\n{}\n", paint("1", text));
}

/// Shows a command and its output.
fn perform(host: &Host, command: &str) {
    println!("  {}", paint("36", &format!("gateway$ {command}")));
    host.sh(command).ok().lines().for_each(|line| println!("  {line}"));
}

/// Three IPv4 rules to each IPv6 rule.
fn policy() -> Vec<Rule> {
    let v4 = generate::rules(RULES / 4 * 3, Family::V4, Shape::Acl, 1);
    [v4, generate::rules(RULES / 4 - 1, Family::V6, Shape::Acl, 1)].concat()
}

fn policy_text(rules: &[Rule]) -> String {
    let verdict = |number| if accepts(number) { "accept" } else { "drop" };
    let body = rules.iter().zip(1..).map(|(rule, n)| format!("    {} {}", rule.nft(), verdict(n)));
    nft::chain("forward", "drop", &format!("    {REPLIES}\n{}", lines(body)))
}

/// A connection that `rule` matches, if it is an everyday one and no source port matters.
fn aim_at(rule: &Rule, scan: &Scan) -> Option<Trial> {
    let (header, _) =
        trace::with_origins(std::slice::from_ref(rule), 1, trace::Style::Uniform, 1)[0];
    let service = match rule.proto? {
        TCP => Service::Tcp(header.dport),
        UDP => Service::Udp(header.dport),
        proto if proto == header.family().pick(1, 58) => Service::Ping,
        _ => return None,
    };
    let plain = rule.saddr.len >= 8
        && rule.daddr.len >= 8
        && rule.sport == ANY_PORT
        && (service == Service::Ping || (1..10_000).contains(&header.dport));
    (plain && header.saddr != header.daddr).then(|| Trial {
        header,
        service,
        rule: scan.first(&header),
    })
}

/// Connections aimed at rules all through the policy, and one that no rule matches.
fn trials(rules: &[Rule]) -> Vec<Trial> {
    let scan = Scan::new(rules);
    let aims = [
        (0, TCP, true),
        (10_000, TCP, false),
        (25_000, UDP, true),
        (40_000, UDP, false),
        (50_000, 1, true),
        (60_000, 1, false),
        (75_000, TCP, true),
        (85_000, UDP, false),
        (90_000, 58, true),
        (95_000, TCP, false),
    ];
    let mut trials = Vec::from(aims.map(|(start, proto, accepted)| {
        let candidates = rules[start..].iter().filter(|rule| rule.proto == Some(proto));
        let mut trials = candidates.filter_map(|rule| aim_at(rule, &scan));
        trials.find(|trial| trial.rule.is_some_and(accepts) == accepted).expect("a rule to aim at")
    }));
    let (saddr, daddr) = ([10, 0, 1, 7].into(), [10, 0, 2, 7].into());
    let header = Header { saddr, daddr, sport: 0, dport: 23, proto: TCP };
    trials.push(Trial { header, service: Service::Tcp(23), rule: scan.first(&header) });
    trials
}

/// Gives the client and the server the addresses of `trial`, and tries it.
fn attempt(net: &Network, trial: &Trial) -> Reach {
    let (Header { saddr, daddr, .. }, family) = (trial.header, trial.header.family());
    let add = |address| format!("address replace {address} dev eth0 {}", family.pick("", "nodad"));
    let [client, gateway, server] =
        [&net.client, &net.gateway, &net.server].map(|node| node.address(family));
    net.server.ip(&add(daddr));
    net.gateway
        .ip(&format!("route replace {saddr} via {client}\nroute replace {daddr} via {server}"));
    net.client.ip(&format!("{}\nroute replace {daddr} via {gateway} src {saddr}", add(saddr)));
    net.client.reach_at(&net.server, daddr, trial.service)
}

/// Tries a connection and prints the outcome. Returns whether the rules say the same.
fn report_attempt(net: &Network, trial: &Trial) -> bool {
    let service = match trial.service {
        Service::Tcp(port) => format!("tcp {port}"),
        Service::Udp(port) => format!("udp {port}"),
        Service::Ping => "ping".into(),
    };
    let reach = attempt(net, trial);
    let outcome = match reach {
        Reach::Passed => paint("32", "passed  "),
        Reach::Dropped => paint("31", "dropped "),
        Reach::Rejected => paint("31", "rejected"),
    };
    let cause = trial.rule.map_or("the policy".into(), |number| format!("rule {}", number + 1));
    let right = reach == trial.expected();
    let remark = if right { String::new() } else { paint("1;31", "  WRONG") };
    println!(
        "  {outcome} {cause:<11} {service:<10} {} > {}{remark}",
        trial.header.saddr, trial.header.daddr
    );
    right
}

/// Prints the rules that matched. Returns whether they are the ones that the scan found.
fn report_counters(shown: &[ShownRule], trials: &[Trial]) -> bool {
    println!("  {:>6} {:>7} {:>5}", "rule", "packets", "bytes");
    let mut counted = Vec::new();
    for (index, rule) in shown.iter().enumerate().filter(|(_, rule)| rule.packets > 0) {
        println!("  {:>6} {:>7} {:>5}  {}", index + 1, rule.packets, rule.bytes, rule.text);
        counted.push(index);
    }
    let mut expected: Vec<_> = trials.iter().filter_map(|trial| trial.rule).chain([0]).collect();
    expected.sort_unstable();
    expected.dedup();
    shown.len() == RULES && counted == expected
}

/// Loads [`NAT`] and connects through it both ways. Returns whether it translated as it says.
fn report_nat(Network { client, gateway, server }: &Network) -> bool {
    gateway.dir.write("office.nft", NAT);
    for command in ["cat office.nft", "tsctl load office.nft", "nft list ruleset | wc -l"] {
        perform(gateway, command);
    }
    let (outside, inside) = (IpAddr::from([10, 0, 2, 1]), client.address(Family::V4));
    let out = Connection::open(client, (server.address(Family::V4), 80), server, 80);
    println!("\n  The client {inside} calls the server, which sees a call from {}.", out.source());
    let inward = Connection::open(server, (outside, 8080), client, 80);
    println!("  The server calls {outside}:8080, and reaches {}.", inward.destination());
    out.source() == outside && inward.destination() == (inside, 80).into()
}

fn main() -> ExitCode {
    heading("1. Three network namespaces");
    let net = Network::around(Host::new());
    println!("  client ---- lan [ gateway, with tsfw ] wan ---- server");

    heading("2. A generated policy of 100,000 rules, which drops what it does not accept");
    let rules = policy();
    net.gateway.dir.write("policy.nft", policy_text(&rules));
    for command in ["head -n 7 policy.nft", "tsctl load policy.nft", "tsctl"] {
        perform(&net.gateway, command);
    }

    heading("3. Real connections from the client to the server");
    let trials = trials(&rules);
    let wrong = trials.iter().filter(|trial| !report_attempt(&net, trial)).count();

    heading("4. The rules that matched, from `tsctl show`");
    if !report_counters(&net.gateway.show().rules, &trials) || wrong > 0 {
        eprintln!("\nThe firewall did not do what a linear scan of the rules predicts.");
        return ExitCode::FAILURE;
    }

    heading("5. Masquerading and a forwarded port, with nothing in nftables");
    if !report_nat(&net) {
        eprintln!("\nThe gateway did not translate as its rules say.");
        return ExitCode::FAILURE;
    }
    heading("Every outcome is what the rules say. For a shell here: qemu/run");
    ExitCode::SUCCESS
}
