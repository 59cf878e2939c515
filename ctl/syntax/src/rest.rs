//! What was left out of the inputs, as a file for the tool that is to keep it.

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_input::reading::Rest;
use tsfw_model::Family;

/// One file with all of `parts`. There is none if they need different commands.
pub fn file(parts: &[Rest]) -> Result<String> {
    let Some((tool, _)) = parts.first().map(split) else {
        return Ok("# tsfw leaves nothing out.\n".into());
    };
    let mut file = format!("# What tsfw leaves out. Load it with {tool}.\n");
    for (own, text) in parts.iter().map(split) {
        if own != tool {
            let message = format!("what is left out is for both `{tool}` and `{own}`");
            return Err(Diagnostic::new(format!("{message}, and no file suits both"))
                .help("run `tsctl check --rest` on the files of each by themselves"));
        }
        file.extend([text.trim_end(), "\n"]);
    }
    Ok(file)
}

/// The command that takes `part`, and its text.
fn split(part: &Rest) -> (&'static str, &str) {
    match part {
        Rest::Nftables(text) => ("nft -f", text),
        Rest::Iptables(Family::V4, text) => ("iptables-restore", text),
        Rest::Iptables(Family::V6, text) => ("ip6tables-restore", text),
    }
}
