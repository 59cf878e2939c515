//! Tables 1 and 2 of the pruning paper, and its memory and speed.

use std::collections::HashMap;

use serde_json::Value;
use tsfw_kit::classbench::{lines, Header};
use tsfw_kit::trace::{self, Style};

use crate::data::{self, Pair, Prefix, Routes};
use crate::page::{self, count, megabytes};
use crate::product::Product;

const SIZES: [usize; 7] = [1_000, 5_000, 10_000, 50_000, 100_000, 500_000, 1_000_000];

/// The paper's probes without markers, and its entries with them.
type Paper = [(usize, usize); SIZES.len()];

#[rustfmt::skip]
const TABLE_1: Paper =
    [(8, 5_623), (11, 14_105), (11, 30_654), (15, 162_931), (16, 293_217), (30, 2_400_103), (51, 5_628_952)];
#[rustfmt::skip]
const TABLE_2: Paper =
    [(2, 2_009), (4, 12_438), (5, 23_583), (12, 195_990), (14, 374_718), (31, 2_685_592), (41, 6_814_934)];

/// Four fifths of the pairs come from one fifth of the table.
fn local(routes: &Routes, size: usize) -> Vec<Pair> {
    let (dense, rest) = routes.prefixes.split_at(routes.prefixes.len() / 5);
    [data::draw([dense; 2], size / 5 * 4, 1), data::draw([rest; 2], size / 5, 2)].concat()
}

/// The most tuples that plain tuple pruning probes for one of `headers`: those
/// that a prefix of its source is in, and a prefix of its destination too.
fn plain_probes(pairs: &[Pair], headers: &[Header]) -> usize {
    let partners = [0, 1].map(|field| {
        let mut lengths: HashMap<Prefix, u64> = HashMap::new();
        for pair in pairs {
            *lengths.entry(pair[field]).or_default() |= 1 << pair[1 - field].len;
        }
        lengths
    });
    let probes = |header: &Header| {
        let [sources, destinations]: [[u64; 33]; 2] =
            [(0, header.saddr), (1, header.daddr)].map(|(field, address)| {
                let found = |len| partners[field].get(&Prefix::new(address, len as u8));
                std::array::from_fn(|len| found(len).copied().unwrap_or(0))
            });
        let tuples = (0..33).flat_map(|a| (0..33).map(move |b| (a, b)));
        tuples.filter(|&(a, b)| sources[a] >> b & destinations[b] >> a & 1 != 0).count()
    };
    headers.iter().map(probes).max().unwrap()
}

fn table(product: &Product, draw: impl Fn(usize) -> Vec<Pair>, paper: Paper) -> String {
    let rows = SIZES.into_iter().zip(paper).map(|(size, (their_probes, their_entries))| {
        let pairs = draw(size);
        let rules = data::rules(&pairs);
        let headers = trace::headers(&rules, 20_000, Style::Uniform, 1);
        let report = product.compile(&rules, "pruning");
        let probes = product.probes(&headers, false).into_iter().max().unwrap();
        let entries = data::distinct(&pairs).len() + report.markers;
        let plain = plain_probes(&pairs, &headers);
        let counts = [size, plain, their_probes, probes, report.tuples, entries, their_entries];
        counts.map(count).join(" | ")
    });
    let head = "Rules | Plain probes | Paper | Probes | Tuples | Entries | Paper";
    page::table(head, rows)
}

pub fn entries(product: &Product, routes: &Routes) -> String {
    format!(
        "With 80% locality (Table 1):\n\n{}\nAt random (Table 2):\n\n{}",
        table(product, |size| local(routes, size), TABLE_1),
        table(product, |size| routes.pairs(size), TABLE_2)
    )
}

pub fn speed(product: &Product, routes: &Routes) -> String {
    let rules = data::rules(&routes.pairs(100_000));
    let bytes = product.compile(&rules, "pruning").table_bytes;
    let rates = [Style::Uniform, Style::Skewed].map(|style| {
        product.dir.write("trace", lines(trace::headers(&rules, 100_000, style, 1)));
        let report: Value = product.dir.tsctl("bench image trace --json").json();
        format!("{:.1}", 1e3 / report["ns_per_lookup"].as_f64().unwrap())
    });
    let processors = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model =
        processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or("this machine", |(_, model)| model);
    page::table(
        "100,000 rules | MB | Million lookups a second | The same, on skewed traffic",
        [
            "The paper's estimate, for pipelined hardware | 8 | 20 | 20".into(),
            format!(
                "`tsctl bench`, one core of {model} | {} | {}",
                megabytes(bytes),
                rates.join(" | ")
            ),
        ],
    )
}
