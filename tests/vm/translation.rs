//! What `show`, `explain` and the lock-out warning make of live NAT, maps and written sets.

use serde_json::{json, Value};
use tsfw_kit::host::Host;
use tsfw_kit::network::{Network, Service};
use tsfw_kit::prefix::Family;

#[test]
fn show_lists_maps_and_the_busiest_of_what_packets_added() {
    let net = Network::around(Host::new());
    net.gateway.load(
        "table ip t {
           map marks { type inet_service : mark; elements = { 7 : 9 } }
           set seen { type inet_service; flags dynamic,timeout; timeout 1h; size 100; }
           chain c { type filter hook forward priority 0;
             iifname lan udp dport @seen accept comment \"again\"
             iifname lan update @seen { udp dport }; }
         }",
    );
    for port in 1..=22 {
        net.client.reach(&net.server, Family::V4, Service::Udp(port));
    }
    let sets = |flags: &str| {
        net.gateway.tsctl(&format!("show --json {flags}")).json::<Value>()["sets"].take()
    };
    let (few, all) = (sets(""), sets("--elements"));
    assert!(few[0]["entries"][0]["text"].as_str().unwrap().starts_with("7 : "), "{few}");
    assert_eq!(
        ["elements", "learned", "learned_limit"].map(|key| few[1][key].clone()),
        [22, 22, 100]
    );
    assert_eq!([&few, &all].map(|sets| sets[1]["entries"].as_array().unwrap().len()), [20, 22]);
    let first = &few[1]["entries"][0];
    assert_eq!((&first["text"], &first["packets"]), (&json!("1"), &json!(1)));
    assert!((3000..=3600).contains(&first["expires_seconds"].as_u64().unwrap()), "{first}");

    let series = r#"tsfw_set_learned{family="ip",table="t",set="seen"} 22"#;
    assert!(net.gateway.tsctl("show --prometheus").ok().contains(series));
    assert!(!net.gateway.tsctl("save").ok().contains("22"));
    let explained =
        net.gateway.sh("tsctl explain --packet 'udp 10.0.1.2 > 10.0.2.2:22 hook forward'");
    assert!(explained.ok().contains("again"));
}

#[test]
fn the_lockout_warning_follows_nat() {
    let net = Network::around(Host::new());
    let warning = |nat: &str, filter: &str| {
        let rules = format!(
            "table ip t {{
               chain pre {{ type nat hook prerouting priority dstnat; {nat}; }}
               chain in {{ type filter hook input priority 0; ct state established accept; {filter}; }}
             }}"
        );
        net.gateway.dir.write("rules", rules);
        let session = "SSH_CONNECTION='10.0.1.2 4000 10.0.1.1 22'";
        net.gateway.sh(&format!("{session} tsctl load rules 2>&1 >/dev/null")).ok()
    };
    for nat in ["tcp dport 22 dnat to 10.0.2.2", "tcp dport 22 redirect to :2222"] {
        let said = warning(nat, "accept");
        assert!(said.contains(nat) && said.contains("another SSH session"), "{said}");
    }
    assert_eq!(warning("tcp dport 80 dnat to 10.0.2.2", "accept"), "");
    assert_eq!(warning("tcp dport 22 dnat to 10.0.2.1", "accept"), "");
    assert_eq!(warning("tcp dport 222 redirect to :22", "ct status dnat accept; drop"), "");
    assert!(warning("tcp dport 222 redirect to :22", "drop").contains("another SSH session"));
}
