//! Leaves out a table for NAT or packet mangling, which then stays with iptables.

use tsfw_common::diagnostic::Diagnostic;
use tsfw_input::marks::Assignment;
use tsfw_input::names;
use tsfw_input::reading::{Reading, Rest};
use tsfw_model::{Family, Field};

use super::section::Section;

/// The most faults of a table that its warning names.
const MAX_CAUSES: usize = 5;

/// Why a table is left out.
pub enum Cause {
    /// `--filter-only` was given.
    Asked,
    /// iptables or nftables has it loaded.
    Held,
    /// It has something that is invalid, or that tsfw does not support.
    Fault(Diagnostic),
}

/// Whether the table called `name` is one of those.
pub fn rewrites(name: &str) -> bool {
    matches!(name, "nat" | "mangle")
}

/// Warns that `section` is left out for `families`, and notes its text and the marks that it sets.
pub fn leave_out(section: &Section<'_>, families: &[Family], cause: Cause, reading: &mut Reading) {
    let table = format!("table `{}`", section.name);
    let stays = |what: &str| {
        let warning = reading.left_out(what, "iptables", can_drop(section));
        warning.help("keep loading that table with iptables-restore")
    };
    let warning = match cause {
        Cause::Asked => stays(&table),
        Cause::Held => reading.left_held(&table, "iptables"),
        Cause::Fault(error) => {
            let faults = error.into_faults().take(MAX_CAUSES).map(|fault| fault.to_string());
            stays(&format!("{table} ({})", Vec::from_iter(faults).join("; ")))
        }
    };
    reading.warnings.push(warning.at(&section.start.origin()));

    let lines = String::from_iter(section.lines.iter().flat_map(|line| [line.text, "\n"]));
    let text = format!("*{}\n{lines}COMMIT\n", section.name);
    reading.rest.extend(families.iter().map(|&family| Rest::Iptables(family, text.clone())));
    note_marks(section, reading);
}

fn can_drop(section: &Section<'_>) -> bool {
    section.pairs().any(|(line, before, word)| {
        let decides = matches!(before, "-j" | "--jump")
            || line.text.starts_with([':'])
            || line.text.starts_with("-P");
        decides && matches!(word, "DROP" | "REJECT" | "NFQUEUE" | "QUEUE" | "TARPIT" | "SYNPROXY")
    })
}

fn note_marks(section: &Section<'_>, reading: &mut Reading) {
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
