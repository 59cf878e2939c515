//! Rulesets that people have published, from the public data.

use tsfw_kit::command::Workdir;
use tsfw_kit::files;
use tsfw_kit::host::Host;

use super::case::Case;
use super::comparison::{compare, effort};
use super::reference::{counted, Tool};

/// Makes rates so low and memories so long that no outcome hangs on the time, and takes chance out.
fn predictable(text: &str) -> String {
    let mut before = "";
    let words = text.split_inclusive([' ', '\n']).map(|word| {
        let end = &word[word.trim_end().len()..];
        match (std::mem::replace(&mut before, word.trim()), word.trim()) {
            ("--limit" | "rate", rate) if rate.contains('/') => format!("1/minute{end}"),
            (flag, rate) if flag.starts_with("--hashlimit") && rate.contains('/') => {
                format!("1/minute{end}")
            }
            ("--seconds", _) => format!("3600{end}"),
            ("--probability", _) => format!("1{end}"),
            ("numgen", "random") => format!("inc{end}"),
            ("masquerade", "random" | "fully-random") | (_, "--random" | "--random-fully") => {
                end.into()
            }
            _ => word.into(),
        }
    });
    words.collect()
}

/// The rulesets under `directory` that tsfw takes, and that have rules and a base chain.
///
/// The short form looks at one file in `stride`.
fn published(directory: &str, stride: usize, filter_only: bool) -> impl Iterator<Item = Case> {
    let dir = Workdir::new("tsctl");
    let is_nft = directory.contains("nft");
    let paths = files::shared(directory).map(|root| files::walk(&root)).unwrap_or_default();
    paths.into_iter().step_by(if files::thorough() { 1 } else { stride }).filter_map(move |path| {
        let rules = predictable(&files::fill_blanks(&files::read(&path).unwrap()));
        let name = path.display().to_string();
        if rules.contains("helper netbios-ns") {
            files::skip(&format!("{name}, which needs helpers that the test kernel lacks"));
            return None;
        }
        let named = rules.split("--match-set ").skip(1).filter_map(|rest| rest.split(' ').next());
        let sets: String = named
            .map(|set| format!("create {set} hash:net -exist\nadd {set} 198.19.0.0/21 -exist\n"))
            .collect();
        dir.write("rules", format!("{sets}{rules}"));
        let check = dir.tsctl(if filter_only {
            "check --json --filter-only rules"
        } else {
            "check --json rules"
        });
        let report = (check.status == Some(0)).then(|| check.json::<serde_json::Value>());
        let is_attached = !is_nft || rules.contains(" hook ");
        report.filter(|report| report["rules"] != 0 && is_attached)?;
        let (tool, theirs): (_, fn(&Host, &str) -> String) = match () {
            _ if is_nft => (Tool::Nft, counted),
            _ if rules.contains("by ip6tables") || name.ends_with("v6") => {
                (Tool::Ip6tables, |_, rules| rules.into())
            }
            _ => (Tool::Iptables, |_, rules| rules.into()),
        };
        let flows = (3 * effort(), 300 * effort() * effort());
        Some(Case { name, tool, rules, theirs, sets, filter_only, flows, exits: effort() })
    })
}

/// These are old, and much of their NAT and mangling is in spellings that iptables has dropped.
#[test]
fn dumps() {
    if files::shared("iptables").is_some() {
        compare("published dumps", published("iptables", 4, true), 35);
    }
}

#[test]
fn scripts() {
    if files::shared("nftables").is_some() {
        compare("published scripts", published("nftables", 1, false), 30);
    }
}

#[test]
fn whole_firewalls_of_iptables() {
    if files::shared("firewalls").is_some() {
        compare("whole iptables firewalls", published("firewalls/iptables", 1, false), 30);
    }
}

#[test]
fn whole_firewalls_of_nft() {
    if files::shared("firewalls").is_some() {
        compare("whole nft firewalls", published("firewalls/nft", 1, false), 30);
    }
}
