//! The examples of docs/operating.md and docs/changing.md, with those pages' own files and commands.

use tsfw_kit::files;
use tsfw_kit::host::Host;
use tsfw_kit::network::Reach::{Dropped, Passed};
use tsfw_kit::network::Service::Tcp;
use tsfw_kit::network::{Network, Reach};
use tsfw_kit::prefix::Family;

fn page() -> String {
    files::read(&files::root().join("docs/operating.md")).unwrap()
}

/// The page's listing in `language`.
fn listing(language: &str) -> String {
    page().split(&format!("```{language}\n")).nth(1).unwrap().split("```").next().unwrap().into()
}

/// What follows `start` on the first line of the page that has it.
fn after(start: &str) -> String {
    page().lines().find_map(|line| Some(line.split_once(start)?.1.into())).unwrap()
}

/// A server after its first daily job, and a client.
fn server() -> Network {
    let net = Network::around(Host::new());
    net.gateway.dir.write("rules.nft", listing("nft"));
    net.gateway.dir.write("allow.txt", "203.0.113.1\n");
    assert!(daily_job(&net, "# a feed\n203.0.113.0/24\n"));
    net
}

/// Runs the script, with a download that gives `feed`.
fn daily_job(net: &Network, feed: &str) -> bool {
    net.gateway.dir.write("feed", feed);
    let script = listing("sh").replace("/etc/tsfw", ".");
    net.gateway.sh(&format!("curl() {{ cp feed \"$3\"; }}\n{script}")).status == Some(0)
}

fn ssh(net: &Network, family: Family) -> Reach {
    net.client.reach(&net.gateway, family, Tcp(22))
}

#[test]
fn a_daily_blocklist() {
    let net = server();
    let explained = net.gateway.sh(&format!("tsctl explain {}", after("$ tsctl explain "))).ok();
    assert!(explained.lines().all(|line| page().contains(line)), "{explained}");
    assert_eq!(ssh(&net, Family::V4), Passed);
    assert!(daily_job(&net, &format!("{}\n", net.client.address(Family::V4))));
    assert!(!daily_job(&net, "<html>503</html>"));
    assert_eq!([ssh(&net, Family::V4), ssh(&net, Family::V6)], [Dropped, Passed]);
}

#[test]
fn a_fail2ban_action() {
    let net = server();
    for family in Family::ALL {
        let act = |action: &str| {
            let command = after(action).replace("<banned>", family.pick("banned4", "banned6"));
            net.gateway.sh(&command.replace("<ip>", &net.client.address(family).to_string())).ok()
        };
        act("actionban = ");
        assert!(daily_job(&net, &format!("203.0.113.{}\n", family.width())));
        assert_eq!(ssh(&net, family), Dropped);
        act("actionunban = ");
        assert_eq!(ssh(&net, family), Passed);
    }
}

#[test]
fn changing_the_rules_over_ssh() {
    let net = server();
    net.gateway.dir.write("new.nft", listing("nft").replace("22, ", ""));
    assert_eq!(net.gateway.tsctl("check new.nft").stderr, "");
    let load = format!("tsctl load {}", after("$ tsctl load "));
    let said = net.gateway.sh(&format!("SSH_CONNECTION='198.51.100.7 4000 192.0.2.1 22' {load}"));
    assert!(
        said.stderr.contains("SSH") && said.stderr.lines().all(|line| page().contains(line)),
        "{said:?}"
    );
    assert_eq!(ssh(&net, Family::V4), Dropped);
    for command in ["", "show"] {
        assert!(net.gateway.tsctl(command).ok().contains("rolls back in"));
    }
    net.gateway.tsctl("rollback").ok();
    assert_eq!(ssh(&net, Family::V4), Passed);
    assert!(!net.gateway.tsctl("show").ok().contains("rolls back in"));
}

#[test]
fn the_session_that_opens_the_page_on_changes() {
    let read = |name| files::read(&files::root().join("docs").join(name)).unwrap();
    let (host, commands, changing) = (Host::new(), read("commands.md"), read("changing.md"));
    let rules = commands.split("```nft\n").nth(1).unwrap().split("```").next().unwrap();
    host.dir.write("rules.nft", rules);
    let session = changing.split("\n\n").find(|part| part.starts_with("    $ ")).unwrap();
    for step in session.split("    $ ").skip(1) {
        let (command, shown) = step.split_once('\n').unwrap();
        assert_eq!(host.sh(command).ok().trim(), shown.trim());
    }
}
