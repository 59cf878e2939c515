//! Leaves out the tables for NAT and packet mangling, which stay with iptables.

use tsfw_input::marks::Assignment;
use tsfw_input::names;
use tsfw_input::reading::Reading;
use tsfw_model::Field;

use super::section::Section;

/// Whether the table called `name` is one of those.
pub fn rewrites(name: &str) -> bool {
    matches!(name, "nat" | "mangle")
}

/// Warns that `section` is left out, and notes the marks that it sets.
pub fn leave_out(section: &Section<'_>, reading: &mut Reading) {
    let drops = section.pairs().any(|(line, before, word)| {
        let decides = matches!(before, "-j" | "--jump")
            || line.text.starts_with([':'])
            || line.text.starts_with("-P");
        decides && matches!(word, "DROP" | "REJECT" | "NFQUEUE" | "QUEUE" | "TARPIT" | "SYNPROXY")
    });
    let warning = reading
        .left_out(&format!("table `{}`", section.name), "iptables", drops)
        .at(&section.start.origin())
        .help("keep loading that table with iptables-restore");
    reading.warnings.push(warning);

    let mut target = "";
    for (line, before, word) in section.pairs() {
        if matches!(before, "-j" | "--jump") {
            target = word;
        }
        let own = if target == "CONNMARK" { Field::CtMark } else { Field::Mark };
        let (field, value) = match (before, word) {
            ("--set-mark" | "--set-xmark" | "--or-mark" | "--xor-mark" | "--tproxy-mark", _) => {
                (own, word.split('/').next().and_then(names::number))
            }
            (_, "--save-mark") => (Field::CtMark, None),
            (_, "--restore-mark" | "--map-mark") | ("-j", "HMARK" | "IPMARK") => {
                (Field::Mark, None)
            }
            _ => continue,
        };
        reading.left_out_marks.push(Assignment { field, value, origin: line.origin() });
    }
}
