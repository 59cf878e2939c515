//! The module equals a linear scan, on packets and when asked.

use tsfw_kit::classbench::{lines, parse, Rule};
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::host::Host;
use tsfw_kit::network::{Network, Reach, Service};
use tsfw_kit::packet::{is_deliverable, Packet};
use tsfw_kit::prefix::Family;
use tsfw_kit::scan::Scan;
use tsfw_kit::tun::Tun;
use tsfw_kit::{files, trace};

/// Loads `text`, sends packets drawn from its `rules`, and compares every counter.
fn counters_are_as_predicted(text: &str, rules: &[Rule]) {
    let host = Host::new();
    let tun = Tun::new(&host);
    host.load(text);

    let scan = Scan::new(rules);
    let mut predicted = vec![(0, 0); rules.len()];
    for (n, header) in
        trace::searching(rules, 6_000, 1).into_iter().filter(is_deliverable).enumerate()
    {
        let packet = Packet::from(header).payload(vec![0; n % 100]).bytes();
        tun.send(&packet);
        if let Some(number) = scan.first(&header) {
            let (packets, bytes) = &mut predicted[number - 1];
            *packets += 1;
            *bytes += packet.len() as u64;
        }
    }
    assert!(predicted.iter().filter(|(packets, _)| *packets > 0).count() > 1_000);

    let shown = host.show().rules;
    assert_eq!(shown.len(), rules.len());
    for (rule, predicted) in shown.iter().zip(predicted) {
        assert_eq!((rule.packets, rule.bytes), predicted, "{rule:?}");
    }
}

#[test]
fn counters_of_10k_ipv4_rules() {
    let rules = generate::rules(10_000, Family::V4, Shape::Firewall, 1);
    counters_are_as_predicted(&lines(&rules), &rules);
}

#[test]
fn counters_of_10k_ipv6_rules() {
    let rules = generate::rules(10_000, Family::V6, Shape::Mixed, 1);
    counters_are_as_predicted(&lines(&rules), &rules);
}

#[test]
fn counters_of_a_public_10k_set() {
    let Some(path) = files::shared("classbench/rules/ipc1_10k") else { return };
    let text = files::read(&path).unwrap();
    counters_are_as_predicted(&text, &parse(&text).unwrap());
}

#[test]
fn rules_drop_and_the_policy_takes_the_rest() {
    let net = Network::around(Host::new());
    net.gateway.dir.write("rules", "@10.0.1.0/24 0.0.0.0/0 0 : 65535 69 : 69 0x11/0xFF\n");
    for (option, rest) in [("", Reach::Passed), ("--policy drop", Reach::Dropped)] {
        net.gateway.tsctl(&format!("load rules {option}")).ok();
        assert_eq!(net.client.reach(&net.server, Family::V4, Service::Udp(69)), Reach::Dropped);
        assert_eq!(net.client.reach(&net.server, Family::V4, Service::Udp(70)), rest);
    }
}

#[test]
fn classify_in_the_kernel_attaches_nothing() {
    let host = Host::new();
    for (shape, count) in [(Shape::Mixed, 2_000), (Shape::Tangle, 100)] {
        let rules = Family::ALL.map(|family| generate::rules(count, family, shape, 1)).concat();
        let trace = trace::searching(&rules, 2_000, 1);
        host.dir.write("rules", lines(&rules));
        host.enter(|| {
            host.dir.assert_classifies(&rules, &trace, "--kernel", &format!("{shape:?}"))
        });
    }
    assert_eq!(host.show().generation, 0);
}
