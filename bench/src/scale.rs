//! Time and memory to compile, against the number of rules.

use serde::Deserialize;
use tsfw_kit::command::{Outcome, Workdir};
use tsfw_kit::generate::Shape;
use tsfw_kit::prefix::Family;

use crate::inputs::{Inputs, RuleSet};
use crate::report::{figure, Table};

#[derive(Deserialize)]
struct Checked {
    table_bytes: f64,
}

pub fn run(inputs: &Inputs) {
    let table = Table::new(
        "Reading and compiling generated rules of the mixed shape",
        &["rules", "seconds", "peak MiB", "table B/rule"],
    );
    let dir = Workdir::new("tsctl");
    for family in Family::ALL {
        for count in
            [1_000, 10_000, 100_000, 1_000_000].into_iter().take(4 - usize::from(inputs.quick))
        {
            dir.write("rules", RuleSet::generated(count, family, Shape::Mixed).text);
            let mut command = dir.command("time");
            command.args([
                "-f",
                "%M",
                "-o",
                "peak",
                "tsctl",
                "compile",
                "--json",
                "rules",
                "-o",
                "/dev/null",
            ]);
            let start = std::time::Instant::now();
            let checked: Checked = Outcome::of(&mut command, b"").json();
            let seconds = start.elapsed().as_secs_f64();
            let kibibytes: f64 =
                String::from_utf8(dir.read("peak")).unwrap().trim().parse().unwrap();
            let row = [seconds, kibibytes / 1024.0, checked.table_bytes / count as f64];
            table.row(format!("{count} {}", family.pick("IPv4", "IPv6")), row.map(figure));
        }
    }
}
