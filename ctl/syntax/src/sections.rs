//! Files in several languages, as `tsctl save` writes them for a mixed ruleset.

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_image::Catalog;
use tsfw_input::source::Source;
use tsfw_model::{Change, Neighbour, Place, Ruleset};

use super::{Commands, Reader};

/// The line before a part in the language of nftables.
pub const NFTABLES: &str = "# tsfw: nftables";
/// The line before a part in those of iptables and ipset.
pub const IPTABLES: &str = "# tsfw: iptables";
/// The line before commands that put rules in nftables' language into iptables' chains.
pub const ADDITIONS: &str = "# tsfw: additions";

/// The parts of a file, in which lines keep their numbers. Its additions go to `additions`.
pub fn split(source: Source, additions: &mut Vec<Commands>) -> Vec<Source> {
    let text = &source.text;
    let line = |at: usize| text[at..].lines().next().unwrap_or_default().trim_ascii_end();
    let mut starts: Vec<_> = memchr::memmem::find_iter(text.as_bytes(), "# tsfw: ")
        .filter(|&at| at == 0 || text[..at].ends_with('\n'))
        .filter(|&at| [NFTABLES, IPTABLES, ADDITIONS].contains(&line(at)))
        .collect();
    if starts.is_empty() {
        return vec![source];
    }
    starts.insert(0, 0);
    starts.push(text.len());
    let (mut parts, mut first_line) = (Vec::new(), source.first_line);
    for bounds in starts.windows(2) {
        let text = text[bounds[0]..bounds[1]].into();
        let part = Source { name: source.name.clone(), text, first_line };
        first_line += part.text.matches('\n').count() as u32;
        if line(bounds[0]) == ADDITIONS {
            additions.push(Commands(part));
        } else if part.lines().next().is_some() {
            parts.push(part);
        }
    }
    // A file of markers alone is refused as any empty file is.
    if parts.is_empty() {
        vec![source]
    } else {
        parts
    }
}

/// Puts the rules of `additions` into `ruleset`.
pub fn add(additions: &Commands, ruleset: &mut Ruleset) -> Result<()> {
    for change in Reader::new(&Catalog::outline(ruleset)).changes(additions)? {
        let Change::AddRule(chain, Place { neighbour, after }, rule) = change else {
            let message = format!("after `{ADDITIONS}`, only rules can be added");
            return Err(Diagnostic::new(message).about(&additions.0.name));
        };
        let rules = &mut ruleset.chains[chain as usize].rules;
        let index = match neighbour {
            None if after => rules.len(),
            None => 0,
            Some(Neighbour::Index(index)) if index < rules.len() as u64 => {
                index as usize + usize::from(after)
            }
            Some(_) => return Err(Diagnostic::new("the chain has no such rule").at(&rule.origin)),
        };
        rules.insert(index, rule);
    }
    Ok(())
}
