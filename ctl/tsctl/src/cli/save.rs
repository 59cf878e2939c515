//! `save`: the live ruleset as text that `load` takes.

use serde_json::json;
use tsfw_common::diagnostic::Result;
use tsfw_common::escape::printable;
use tsfw_image::{Store, CATALOG_SLOT};
use tsfw_netlink::{Client, Live};
use tsfw_syntax::save;

use super::output::Output;

pub fn run(out: &mut Output) -> Result<()> {
    let (generation, lines) = Client::open()?.snapshot(|client, status| {
        let live = &mut Live { client, generation: status.generation };
        let lines = match status.generation {
            0 => vec!["# no ruleset is loaded".into()],
            _ => save::lines(&live.notes(CATALOG_SLOT)?, live, status.clock)?,
        };
        Ok((status.generation, lines))
    })?;
    if out.json {
        let text: String = lines.iter().map(|line| format!("{}\n", printable(line))).collect();
        return out.value(&json!({ "generation": generation, "text": text }));
    }
    lines.iter().try_for_each(|line| out.line(line))
}
