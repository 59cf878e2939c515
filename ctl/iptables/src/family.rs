//! Tells whether a table is iptables' or ip6tables'. The syntax does not say.

use std::path::Path;

use tsfw_common::diagnostic::Diagnostic;
use tsfw_input::address;
use tsfw_model::Family::{self, V4, V6};

use super::dump::Dump;
use super::ipset::script::Sets;
use super::section::Section;
use super::value::family_name;

/// The families that each section of `dump` is to be read for.
pub fn of(dump: &Dump<'_>, sets: &Sets, warnings: &mut Vec<Diagnostic>) -> Vec<&'static [Family]> {
    let contents: Vec<_> = dump.sections.iter().map(|section| content(section, sets)).collect();
    let headers = || dump.sections.iter().filter_map(|section| section.header);
    // Unless the file is two dumps joined, what holds for one table holds for all.
    let joined = headers().next().is_some() && unanimous(headers()).is_none();
    let shared = unanimous(contents.iter().flatten().copied()).filter(|_| !joined);
    let named = by_file_name(dump.name);

    let mut doubt = None;
    let families = dump.sections.iter().zip(contents).map(|(section, content)| {
        let mut assume = |family, why: String| {
            let message = format!("read as rules for {} only: {why}", family_name(family));
            doubt.get_or_insert(Diagnostic::new(message).at(&section.start.origin()).help(
                "to settle it, put `# ip6tables-save` or `# iptables-save` on the first line",
            ));
            family
        };
        let family = match (content.or(shared), section.header, named) {
            (Some(family), header, named) if header.or(named).is_some_and(|it| it != family) => {
                assume(family, "the rules say so, although a comment or the name does not".into())
            }
            (Some(family), ..) => family,
            (_, Some(header), Some(named)) if header != named && !joined => {
                assume(header, "a comment says so, although the file's name does not".into())
            }
            (_, Some(family), _) | (.., Some(family)) => family,
            _ if section.lines.iter().any(|line| marker(line.text).is_some()) => {
                return &Family::ALL[..]
            }
            _ => match unanimous(dump.sections.iter().flat_map(Section::pairs).filter_map(icmp)) {
                Some(family) => {
                    assume(family, "nothing but the kind of ICMP tells IPv4 from IPv6".into())
                }
                None => assume(V4, "nothing in the file or its name tells IPv4 from IPv6".into()),
            },
        };
        if family == V4 {
            &[V4]
        } else {
            &[V6]
        }
    });
    let families = families.collect();
    warnings.extend(doubt);
    families
}

/// The family that a word such as `-4` confines its line to.
pub fn of_flag(word: &str) -> Option<Family> {
    match word {
        "-4" | "--ipv4" => Some(V4),
        "-6" | "--ipv6" => Some(V6),
        _ => None,
    }
}

fn marker(line: &str) -> Option<Family> {
    line.split('"').step_by(2).flat_map(str::split_ascii_whitespace).find_map(of_flag)
}

fn unanimous(mut votes: impl Iterator<Item = Family>) -> Option<Family> {
    votes.next().filter(|&first| votes.all(|vote| vote == first))
}

/// The family of the first thing in `section` that only one of the two programs takes.
fn content(section: &Section<'_>, sets: &Sets) -> Option<Family> {
    section.pairs().find_map(|(line, option, word)| {
        let family = match (option, word) {
            ("--comment" | "--log-prefix" | "--nflog-prefix" | "--string" | "--name", _) => None,
            ("-m", "icmp" | "ttl") | ("-j", "TTL") | (_, "--icmp-type" | "-f" | "--fragment") => {
                Some(V4)
            }
            ("-m", "icmp6" | "icmpv6" | "hl" | "rt") | ("-j", "HL") | (_, "--icmpv6-type") => {
                Some(V6)
            }
            ("--reject-with", _) if word.starts_with("icmp-") => Some(V4),
            ("--reject-with", _) if word.starts_with("icmp6-") => Some(V6),
            ("--match-set" | "--add-set" | "--del-set", _) => sets.family(word),
            ("--to-source" | "--to-destination", _) if word.starts_with('[') => Some(V6),
            ("--to-source" | "--to-destination", _) if word.contains('.') => Some(V4),
            _ if word.ends_with("/0") && !word.contains(':') => None,
            _ => {
                let first = word.trim_matches('"').split([',', '/', '-']).next()?;
                address::host(first).ok().map(|(family, _)| family)
            }
        };
        family.filter(|_| marker(line.text).is_none())
    })
}

/// Either program takes either protocol, but people mostly name their own.
fn icmp<L>((_, option, word): (L, &str, &str)) -> Option<Family> {
    match (option, word) {
        ("-p" | "--protocol", "icmp") => Some(V4),
        ("-p" | "--protocol", "icmpv6" | "ipv6-icmp") => Some(V6),
        _ => None,
    }
}

/// Knows names such as `rules.v6`, `ip6tables` and `before6.rules`.
fn by_file_name(path: &str) -> Option<Family> {
    let name = Path::new(path).file_name()?.to_str()?.to_ascii_lowercase();
    let says = |digit: char| {
        let is_version = |part: &str| {
            let stem = part
                .strip_suffix(digit)
                .or_else(|| part.strip_suffix("tables")?.strip_suffix(digit));
            stem.is_some_and(|stem| {
                matches!(
                    stem,
                    "v" | "ip" | "ipv" | "rules" | "iptables" | "before" | "after" | "user"
                )
            })
        };
        name.split(['.', '-', '_']).any(is_version)
    };
    match (says('4'), says('6')) {
        (false, true) => Some(V6),
        (true, false) => Some(V4),
        (false, false) => name.starts_with("iptables").then_some(V4),
        (true, true) => None,
    }
}
