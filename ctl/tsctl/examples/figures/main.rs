//! Measures the papers' engines, and rewrites the tables and plots of `docs/engines.md`.
//!
//! Usage: `figures TSCTL [SECTION...]`. `make figures` runs it with every section.

mod data;
mod diagonal;
mod kdtree;
mod page;
mod product;
mod pruning;
mod splay;
mod storage;

use std::process::ExitCode;

use tsfw_kit::files;

use self::data::Routes;
use self::product::Product;

/// Measures something, saves its plots and returns its Markdown.
type Section = fn(&Product, &Routes) -> String;

const SECTIONS: [(&str, Section); 7] = [
    ("engines", storage::engines),
    ("diagonal", diagonal::overhead),
    ("mirror", storage::mirror),
    ("kdtree", kdtree::probes),
    ("pruning", pruning::entries),
    ("pruning-speed", pruning::speed),
    ("splay", splay::accesses),
];

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let names = SECTIONS.map(|(name, _)| name);
    let known = |wanted: &[String]| wanted.iter().all(|name| names.contains(&name.as_str()));
    let Some((tsctl, wanted)) = arguments.split_first().filter(|(_, wanted)| known(wanted)) else {
        eprintln!("usage: figures TSCTL [{}]...", names.join(" | "));
        return ExitCode::from(2);
    };
    let (Some(routes), Some(_)) = (Routes::read(), files::shared("classbench/rules")) else {
        eprintln!("left as they were, for want of the public data: {}", names.join(", "));
        return ExitCode::SUCCESS;
    };
    let product = Product::new(tsctl);
    for (name, section) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|own| own == name) {
            eprintln!("measuring {name}");
            page::replace(name, &section(&product, &routes));
        }
    }
    ExitCode::SUCCESS
}
