//! Instructions a packet after many small changes. `bench/changes` writes the files.

use std::path::Path;

use tsfw_kit::classbench::{parse, Header};
use tsfw_kit::files;

use crate::meter::{mean, packets, Meter};
use crate::report::{figure, Table};

const PACKETS: usize = 1_000;

pub fn run() {
    let table = Table::new(
        "Instructions a packet over an empty nftables chain",
        &["after", "changed", "fresh load", "ratio"],
    );
    let here = std::env::current_dir().unwrap().display().to_string();
    let read = |name: &str| files::read(Path::new(name)).unwrap();
    for job in ["elements", "rules"] {
        let trace: Vec<Header> = parse(&read(&format!("{job}.trace"))).unwrap();
        let sent = packets(trace.iter().copied().step_by(trace.len().div_ceil(PACKETS)));
        let cost = |command: &String| mean(&Meter::loaded(command, "").0.added(&sent));
        let row = |name: &str, commands: [String; 2]| {
            let [changed, fresh] = commands.each_ref().map(cost);
            table.row(name, [changed, fresh, changed / fresh].map(figure));
        };
        let load = |extension: &str| format!("tsctl load {here}/{job}.{extension}");
        let count = read(&format!("{job}.changes")).lines().count();
        row(&format!("{count} changes of {job}"), [load("changed"), load("fresh")]);
        if job == "rules" {
            let first = load("rules");
            row("filling the patch", [format!("{first}; tsctl batch {here}/{job}.filling"), first]);
        }
    }
}
