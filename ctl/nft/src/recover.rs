//! Finds the next statement in a rule behind one that was refused, so that it can be tried too.
//!
//! The grammar of a statement that tsfw lacks is unknown, and so is its end. But every
//! statement starts with a keyword.

use super::lexer::Token;

/// Headers, which a field must follow. Most are also the name of a protocol, which is a value.
#[rustfmt::skip]
const HEADERS: &[&str] = &[
    "ether", "vlan", "arp", "ip", "ip6", "icmp", "icmpv6", "igmp", "tcp", "udp", "udplite", "sctp",
    "dccp", "th", "ah", "esp", "comp", "gre", "vxlan", "geneve", "exthdr", "frag", "hbh", "rt",
    "dst", "mh", "srh",
];

/// The other words that start a statement.
#[rustfmt::skip]
const KEYWORDS: &[&str] = &[
    "accept", "drop", "continue", "return", "jump", "goto", "reject", "counter", "comment", "limit",
    "log", "notrack", "vmap", "meta", "ct", "fib", "socket", "osf", "ipsec", "numgen", "jhash",
    "symhash", "mark", "iif", "oif", "iifname", "oifname", "iiftype", "oiftype", "iifgroup",
    "oifgroup", "ibrname", "obrname", "pkttype", "skuid", "skgid", "nftrace", "rtclassid", "cpu",
    "cgroup", "queue", "dup", "fwd", "synproxy", "tproxy", "quota", "meter", "flow", "add",
    "update", "delete", "masquerade", "snat", "dnat", "redirect", "xt", "XT", "@ll", "@nh", "@th",
    "@ih",
];

/// The words behind which a keyword is a part of the same statement, or a name.
#[rustfmt::skip]
const GOES_ON: &[&str] = &[
    "meta", "ct", "socket", "flow", "jump", "goto", "name", "meter", "snat", "dnat", "tproxy", ",",
];

/// The first place from `start`, which is not 0, at which a statement of the rule seems to begin.
pub fn next_statement(tokens: &[Token<'_>], start: usize) -> Option<usize> {
    (start..tokens.len()).find(|&at| {
        let (before, text) = (tokens[at - 1].text, tokens[at].text);
        text.starts_with('#')
            || starts_statement(&tokens[at..]) && text != "vmap" && !GOES_ON.contains(&before)
    })
}

/// Whether `tokens` start with a keyword, or with a header and its field.
pub fn starts_statement(tokens: &[Token<'_>]) -> bool {
    let is_keyword = |text| HEADERS.contains(&text) || KEYWORDS.contains(&text);
    let [text, after] = [0, 1].map(|at| tokens.get(at).map_or("", |token| token.text));
    let has_field = after.starts_with(|c: char| c.is_ascii_lowercase()) && !is_keyword(after);
    if HEADERS.contains(&text) {
        has_field
    } else {
        is_keyword(text)
    }
}
