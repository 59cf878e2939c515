//! The real tools: loading a ruleset into them, and reading their counters.

use std::collections::BTreeMap;

use tsfw_kit::host::Host;

/// The program that a ruleset was written for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tool {
    Iptables,
    Ip6tables,
    Nft,
}

/// Each rule's packets and bytes, by table and chain. `None` where the tool cannot count.
pub type Counts = BTreeMap<(String, String), Vec<Option<(u64, u64)>>>;

impl Tool {
    fn program(self) -> &'static str {
        match self {
            Self::Iptables => "iptables-legacy",
            Self::Ip6tables => "ip6tables-legacy",
            Self::Nft => "nft",
        }
    }

    /// Loads the files `rules` and `sets`.
    pub fn load(self, host: &Host, rules: &str, sets: &str) {
        host.dir.write("sets", sets);
        host.dir.write("rules", if self == Self::Nft { rules.into() } else { for_legacy(rules) });
        let ipset = if sets.is_empty() { "" } else { "ipset restore <sets" };
        let load = if self == Self::Nft { " -f" } else { "-restore --wait 600" };
        let outcome = host.sh(&format!("{ipset}\nexec {}{load} rules", self.program()));
        assert_eq!(outcome.status, Some(0), "{}", outcome.stderr);
    }

    pub fn counts(self, host: &Host) -> Counts {
        match self {
            Self::Nft => nft_counts(&host.sh("exec nft list ruleset").ok()),
            _ => {
                let family = if self == Self::Iptables { "ip" } else { "ip6" };
                iptables_counts(family, &host.sh(&format!("exec {}-save -c", self.program())).ok())
            }
        }
    }
}

/// The tables that filter, in the spelling of today's iptables.
fn for_legacy(dump: &str) -> String {
    let mut filters = false;
    let lines = dump.lines().filter(|line| {
        if line.starts_with('*') {
            filters = matches!(line.trim(), "*filter" | "*raw");
        }
        filters
    });
    let modern = |line: &str| {
        ["-s", "-d"].iter().fold(line.trim().to_owned(), |line, option| {
            let negates_next = line.contains(&format!(" {option} ! -"));
            if negates_next {
                line
            } else {
                line.replace(&format!(" {option} ! "), &format!(" ! {option} "))
            }
        })
    };
    lines.map(|line| modern(line) + "\n").collect()
}

fn iptables_counts(family: &str, saved: &str) -> Counts {
    let (mut counts, mut table) = (Counts::new(), String::new());
    for line in saved.lines() {
        if let Some(name) = line.strip_prefix('*') {
            table = format!("{family} {name}");
        } else if let ["", packets, bytes, "", "-A", chain, ..] =
            Vec::from_iter(line.split(['[', ':', ']', ' ']))[..]
        {
            let count = (packets.parse().unwrap(), bytes.parse().unwrap());
            counts.entry((table.clone(), chain.into())).or_default().push(Some(count));
        }
    }
    counts
}

/// Each line of `nft list ruleset`, with its table and chain if it is a rule.
fn nft_lines(listing: &str) -> impl Iterator<Item = (&str, Option<(String, String)>)> {
    let (mut table, mut chain) = ("", None);
    listing.lines().map(move |line| {
        if let Some(rest) = line.strip_prefix("table ") {
            table = rest.trim_end_matches(" {");
        } else if !line.starts_with("\t\t") {
            chain = line.strip_prefix("\tchain ").map(|rest| rest.trim_end_matches(" {"));
        }
        let is_rule = line.starts_with("\t\t") && !line.starts_with("\t\ttype ");
        (line, chain.filter(|_| is_rule).map(|chain| (table.into(), chain.into())))
    })
}

fn nft_counts(listing: &str) -> Counts {
    let mut counts = Counts::new();
    for (line, place) in nft_lines(listing) {
        let Some(place) = place.filter(|(table, _)| table != "inet observer") else { continue };
        let count = line.split_once("counter packets ").map(|(_, rest)| {
            let words: Vec<_> = rest.split(' ').collect();
            (words[0].parse().unwrap(), words[2].parse().unwrap())
        });
        counts.entry(place).or_default().push(count);
    }
    counts
}

/// The filtering part of `nft list ruleset`, with a counter just before each verdict.
///
/// No counter can see what a verdict map matched, so such a rule gets none.
pub fn with_counters(listing: &str) -> String {
    const ENDINGS: [&str; 7] = ["accept", "drop", "reject", "return", "jump", "goto", "comment"];
    let blocks =
        listing.split_inclusive("\n\t}\n").map(|block| match block.contains("\ttype nat ") {
            true => block.split("\tchain ").next().unwrap(),
            false => block,
        });
    let listing = String::from_iter(blocks);
    let lines = nft_lines(&listing).map(|(line, place)| {
        if place.is_none() {
            return format!("{line}\n");
        }
        let mut words: Vec<_> = line.split_whitespace().collect();
        if let Some(at) = words.windows(2).position(|pair| pair == ["counter", "packets"]) {
            words.drain(at..at + 5);
        }
        if !words.contains(&"vmap") {
            let end = words.iter().position(|word| ENDINGS.contains(word));
            words.insert(end.unwrap_or(words.len()), "counter");
        }
        words.join(" ") + "\n"
    });
    lines.collect()
}
