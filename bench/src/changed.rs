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
        let cost = |command: String| mean(&Meter::loaded(&command, "").0.added(&sent));
        let fresh = cost(format!("tsctl load {here}/{job}.fresh"));
        let row = |name: String, own: f64| table.row(name, [own, fresh, own / fresh].map(figure));
        let count = read(&format!("{job}.changes")).lines().count();
        row(format!("{count} changes of {job}"), cost(format!("tsctl load {here}/{job}.changed")));
        if job == "rules" {
            let filled =
                format!("tsctl load {here}/{job}.fresh && tsctl batch {here}/{job}.filling");
            row("filling the patch".into(), cost(filled));
        }
    }
}
