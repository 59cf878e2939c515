//! Makes ClassBench rule sets and traces, and classifies them the slow, sure way.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::str::FromStr;

use clap::Parser;
use tsfw_kit::classbench::{self, lines};
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::prefix::Family;
use tsfw_kit::scan::Scan;
use tsfw_kit::trace::{self, Style};

/// Makes ClassBench rule sets and traces, and classifies them by linear scan
#[derive(Parser)]
#[command(name = "tsfw-gen")]
enum Command {
    /// Print a rule set
    Rules {
        #[command(flatten)]
        draw: Draw,
        /// Use IPv6 addresses
        #[arg(long)]
        ipv6: bool,
        /// The kind of rule set
        #[arg(long, value_enum, default_value = "acl")]
        shape: Shape,
    },
    /// Print distinct headers, each followed by the index of the rule it was drawn from
    Trace {
        rules: PathBuf,
        #[command(flatten)]
        draw: Draw,
        /// Repeat headers, so that a few flows carry most packets
        #[arg(long)]
        skew: bool,
        /// Put fields on the rules' bounds and just outside
        #[arg(long, conflicts_with = "skew")]
        edges: bool,
    },
    /// Print what `tsctl classify` must print
    Scan {
        rules: PathBuf,
        trace: PathBuf,
        /// Every match, not only the first
        #[arg(long)]
        all: bool,
    },
}

#[derive(clap::Args)]
struct Draw {
    /// How many to make
    #[arg(long)]
    count: usize,
    /// The same seed gives the same output
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

fn read<T: FromStr<Err = String>>(path: &Path) -> Result<Vec<T>, String> {
    let text = tsfw_kit::files::read(path).map_err(|error| error.to_string());
    text.and_then(|text| classbench::parse(&text))
        .map_err(|why| format!("{}: {why}", path.display()))
}

fn run(command: Command) -> Result<String, String> {
    match command {
        Command::Rules { draw, ipv6, shape } => {
            let family = if ipv6 { Family::V6 } else { Family::V4 };
            Ok(lines(generate::rules(draw.count, family, shape, draw.seed)))
        }
        Command::Trace { rules: path, draw, skew, edges } => {
            let rules = read(&path)?;
            if rules.is_empty() {
                return Err(format!("{}: no rules to draw from", path.display()));
            }
            let style = match (skew, edges) {
                (true, _) => Style::Skewed,
                (_, true) => Style::Edges,
                _ => Style::Uniform,
            };
            let trace = trace::with_origins(&rules, draw.count, style, draw.seed);
            Ok(lines(trace.iter().map(|(header, origin)| format!("{header}\t{origin}"))))
        }
        Command::Scan { rules, trace, all } => {
            Ok(Scan::new(&read(&rules)?).report(&read(&trace)?, all))
        }
    }
}

fn print(text: String) -> Result<(), String> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.to_string()),
        _ => Ok(()),
    }
}

fn main() -> ExitCode {
    let Err(error) = run(Command::parse()).and_then(print) else {
        return ExitCode::SUCCESS;
    };
    eprintln!("tsfw-gen: {error}");
    ExitCode::FAILURE
}
