//! Knows ufw's files, such as `before.rules`. They look like dumps, but each is only a part:
//! ufw itself makes the policies, and the jumps that lead to their chains.

use tsfw_common::diagnostic::Diagnostic;

use super::section::Section;

/// What to load instead.
pub const HELP: &str =
    "while ufw is enabled, `iptables-save` and `ip6tables-save` print the whole firewall";

/// A warning, if `section` has ufw's chains but no built-in chain leads to them.
pub fn part(section: &Section<'_>) -> Option<Diagnostic> {
    let is_ufws = |chain: &str| chain.starts_with("ufw-") || chain.starts_with("ufw6-");
    let mut lines = section.lines.iter();
    lines.find(|line| line.text.strip_prefix(':').is_some_and(is_ufws))?;
    let is_entered = section.pairs().any(|(line, before, word)| {
        let mut words = line.text.split_ascii_whitespace();
        matches!(before, "-j" | "-g")
            && is_ufws(word)
            && words.any(|word| matches!(word, "INPUT" | "FORWARD" | "OUTPUT"))
    });
    let message =
        "this is one of ufw's files, and only part of a firewall: no packet enters its chains";
    (!is_entered).then(|| Diagnostic::new(message).at(&section.start.origin()).help(HELP))
}
