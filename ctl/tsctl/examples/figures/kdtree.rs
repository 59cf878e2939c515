//! Figure 5 of the Kd-tree paper: probes against the number of rules.

use tsfw_kit::trace::{self, Style};

use crate::data::{self, Routes};
use crate::page::{self, count};
use crate::product::{mean, Product};
use tsfw_kit::chart::{self, Scale};

const SIZES: [usize; 8] = [10, 30, 100, 300, 1_000, 3_000, 10_000, 30_000];

/// The paper's bound for two fields of 32 bits.
const PAPER: f64 = 10.0;

pub fn probes(product: &Product, routes: &Routes) -> String {
    let mut series = ["most", "mean", "the paper's bound"].map(|name| (name.into(), Vec::new()));
    let rows = SIZES.map(|size| {
        let rules = data::rules(&routes.pairs(size));
        let report = product.compile(&rules, "kdtree");
        let probes = product.probes(&trace::headers(&rules, 20_000, Style::Uniform, 1), false);
        let values = [*probes.iter().max().unwrap() as f64, mean(&probes), PAPER];
        series.iter_mut().zip(values).for_each(|(own, value)| own.1.push([size as f64, value]));
        let counts = [size, report.partitions, report.tuples, report.markers, report.resolvers];
        counts.map(count).join(" | ")
    });
    let axes = [("rules", Scale::Log), ("probes a lookup", Scale::Linear)];
    chart::save("kdtree", "Probes of the Kd-tree", axes, &series)
        + "\n"
        + &page::table(
            "Rules | Partitions | Tuples | Markers | Resolvers",
            rows.into_iter().skip(2).step_by(2),
        )
}
