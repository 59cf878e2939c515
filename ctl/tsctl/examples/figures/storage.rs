//! What the engines take on the ClassBench sets, which answers the mirror paper's open question.

use tsfw_kit::classbench::{parse, Rule};
use tsfw_kit::{files, PAPERS};

use crate::data::{self, Prefix, Routes};
use crate::page::{self, count, megabytes};
use crate::product::Product;

/// The twelve sets of 10,000 rules, and as many pairs of routes.
fn sets(routes: &Routes) -> impl Iterator<Item = (String, Vec<Rule>)> {
    let public = files::classbench("_10k").into_iter().map(|path| {
        let name = path.file_name().unwrap().to_string_lossy().replace("_10k", "");
        (name, parse(&files::read(&path).unwrap()).unwrap())
    });
    public.chain([("BGP".into(), data::rules(&routes.pairs(10_000)))])
}

pub fn engines(product: &Product, routes: &Routes) -> String {
    let rows = sets(routes).map(|(name, rules)| {
        let cells = PAPERS.map(|engine| {
            let report = product.compile(&rules, engine);
            format!("{} ({})", megabytes(report.table_bytes), report.partitions)
        });
        format!("{name} | {}", cells.join(" | "))
    });
    page::table(&format!("Set | `{}`", PAPERS.join("` | `")), rows)
}

pub fn mirror(product: &Product, routes: &Routes) -> String {
    let rows = sets(routes).map(|(name, rules)| {
        let pair =
            |rule: &Rule| [rule.saddr, rule.daddr].map(|own| Prefix::new(own.first, own.len));
        let pairs = data::distinct(&Vec::from_iter(rules.iter().map(pair)));
        let report = product.compile(&rules, "mirror");
        let resolving = data::pairwise_resolvers(&pairs);
        let counts = [pairs.len(), resolving, report.partitions, report.resolvers, report.markers];
        let each = 1.0 + (report.resolvers + report.markers) as f64 / pairs.len() as f64;
        format!("{name} | {} | {each:.1}", counts.map(count).join(" | "))
    });
    let head = "Set | Address pairs | Resolving rules, unpartitioned | Partitions | \
                Resolving and mirror rules | Markers | Entries a pair";
    page::table(head, rows)
}
