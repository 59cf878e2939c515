//! Figure 15 and Table 10 of the diagonal paper: resolver overhead against covered level.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::data::{self, Prefix, Routes};
use crate::page;
use crate::product::Product;
use tsfw_kit::chart::{self, Scale};

/// The least average covered count in each of the five groups (Table 2), and their sizes (Table 8).
const GROUPS: [f64; 5] = [2.0, 1.5, 1.0, 0.5, 0.0];
const PREFIXES: [usize; 5] = [408, 781, 991, 4_001, 6_185];

const SIZES: [usize; 6] = [500, 1_000, 2_000, 4_000, 8_000, 10_000];

/// The paper's combinations of groups, with their covered level (Table 9) and
/// their overhead at 4,000, 8,000 and 10,000 filters (Table 10).
const PAPER: [([usize; 2], f64, [f64; 3]); 10] = [
    ([1, 2], 3.83, [0.2656, 0.4442, 0.5202]),
    ([1, 3], 2.87, [0.1950, 0.3359, 0.3949]),
    ([2, 3], 2.06, [0.0687, 0.1267, 0.1532]),
    ([1, 4], 1.77, [0.0580, 0.1032, 0.1229]),
    ([2, 4], 1.27, [0.0232, 0.0421, 0.0505]),
    ([3, 4], 0.95, [0.0167, 0.0312, 0.0379]),
    ([1, 5], 0.74, [0.0151, 0.0290, 0.0352]),
    ([2, 5], 0.53, [0.0052, 0.0095, 0.0118]),
    ([3, 5], 0.40, [0.0039, 0.0072, 0.0089]),
    ([4, 5], 0.24, [0.0014, 0.0026, 0.0033]),
];

/// How many others one of the `sorted` prefixes covers, on average.
fn covered_count(sorted: &[Prefix]) -> f64 {
    let below = |at: usize| sorted[at + 1..].iter().take_while(|&&p| sorted[at].covers(p)).count();
    (0..sorted.len()).map(below).sum::<usize>() as f64 / sorted.len() as f64
}

/// For each group, the prefixes of eight autonomous systems: the largest that keep it
/// within the size of the paper's, since a larger pool alone makes overlaps rarer.
fn groups(routes: &Routes) -> [Vec<Prefix>; 5] {
    let mut systems: BTreeMap<u32, Vec<Prefix>> = BTreeMap::new();
    for (&prefix, &origin) in routes.prefixes.iter().zip(&routes.origins) {
        systems.entry(origin).or_default().push(prefix);
    }
    let mut systems: Vec<_> = systems.into_values().collect();
    systems.sort_by_key(|prefixes| Reverse(prefixes.len()));
    std::array::from_fn(|group| {
        let own = systems.iter().filter(|prefixes| 8 * prefixes.len() <= PREFIXES[group]).filter(
            |prefixes| {
                let count = covered_count(prefixes);
                GROUPS.iter().position(|&least| count >= least) == Some(group)
            },
        );
        let mut prefixes: Vec<Prefix> = own.take(8).flatten().copied().collect();
        prefixes.sort_unstable();
        prefixes
    })
}

struct Combination {
    level: f64,
    /// Resolvers for each filter, at each size: pairwise, and as the engine has them.
    overheads: [[f64; 2]; SIZES.len()],
}

fn measure(product: &Product, pools: [&[Prefix]; 2]) -> Combination {
    let overheads = SIZES.map(|size| {
        let pairs = data::draw(pools, size, 1);
        let report = product.compile(&data::rules(&pairs), "diagonal");
        assert_eq!(report.partitions, 1);
        [data::pairwise_resolvers(&pairs), report.resolvers].map(|count| count as f64 / size as f64)
    });
    Combination { level: pools.map(covered_count).iter().product(), overheads }
}

pub fn overhead(product: &Product, routes: &Routes) -> String {
    let groups = groups(routes);
    let ours = PAPER.map(|(pair, ..)| measure(product, pair.map(|group| &groups[group - 1][..])));
    let rows = PAPER.iter().zip(&ours).map(|(([a, b], level, theirs), ours)| {
        let three = |values: [f64; 3]| values.map(|value| format!("{value:.3}")).join(", ");
        let [pairwise, lean] = [0, 1].map(|way| three([3, 4, 5].map(|at| ours.overheads[at][way])));
        format!(
            "{a}, {b} | {level:.2} | {} | {:.2} | {pairwise} | {lean}",
            three(*theirs),
            ours.level
        )
    });
    let head = "Groups | Level, paper | Overhead, paper | Level | Pairwise | `diagonal`";

    let ways = [(0, "pairwise"), (1, "diagonal")];
    let by_size = [0, 2].map(|at| {
        ways.map(|(way, name)| {
            let points = SIZES.iter().zip(ours[at].overheads).map(|(&n, own)| [n as f64, own[way]]);
            (format!("{name}, {:.1}", ours[at].level), points.collect())
        })
    });
    let mut by_level = Vec::from(ways.map(|(way, name)| {
        let mut points: Vec<_> =
            ours.iter().map(|own| [own.level, own.overheads[5][way]]).collect();
        // A logarithmic axis has no place for 0.
        points.retain(|point| point[1] > 0.0);
        points.sort_by(|a, b| a[0].total_cmp(&b[0]));
        (name.to_owned(), points)
    }));
    by_level.push(("the paper".into(), PAPER.map(|(_, level, own)| [level, own[2]]).into()));
    let resolvers = "resolvers a filter";
    [
        page::table(head, rows),
        chart::save(
            "diagonal-size",
            "Resolver overhead at two covered levels",
            [("filters", Scale::Linear), (resolvers, Scale::Linear)],
            &by_size.concat(),
        ),
        chart::save(
            "diagonal-level",
            "Resolver overhead of 10,000 filters",
            [("covered level", Scale::Log), (resolvers, Scale::Log)],
            &by_level,
        ),
    ]
    .join("\n")
}
