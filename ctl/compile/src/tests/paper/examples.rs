//! The papers' worked examples, and those that the engines' essays open with.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use tsfw_classify::paper::diagonal::Shape;
use tsfw_classify::paper::entries::{Entries, Scheme};
use tsfw_classify::paper::filter::{Filter, Prefix};
use tsfw_classify::paper::kdtree::KdTree;
use tsfw_classify::paper::sets::Change;
use tsfw_classify::paper::{mirror, splay};
use tsfw_classify::Engine;
use tsfw_datapath::paper::hash::Role::{self, Marker, Mirror, Resolver};
use tsfw_datapath::paper::tree::Branch;
use tsfw_kit::classbench::{self, Header, ANY_PORT};

use super::{keys, Bench};

/// A prefix as the papers write it.
fn prefix(text: &str) -> Prefix {
    let digits = text.trim_end_matches('*');
    Prefix::new(u128::from_str_radix(&format!("{digits:0<128}"), 2).unwrap(), digits.len() as u8)
}

/// Filters as `10*,1* 0*,*`.
fn filters(text: &str) -> Vec<Filter<2>> {
    let pairs = text.split_whitespace().map(|pair| pair.split_once(',').unwrap());
    pairs.map(|(source, destination)| Filter([source, destination].map(prefix))).collect()
}

fn address(prefix: Prefix) -> std::net::IpAddr {
    Ipv4Addr::from((prefix.bits >> 96) as u32).into()
}

fn bench(engine: Engine, rules: &str) -> Bench {
    let rule = |Filter(pair): Filter<2>| {
        let [saddr, daddr] = pair.map(|own| tsfw_kit::prefix::Prefix::new(address(own), own.len));
        classbench::Rule { saddr, daddr, sport: ANY_PORT, dport: ANY_PORT, proto: None }
    };
    Bench::new(engine, &filters(rules).into_iter().map(rule).collect::<Vec<_>>())
}

type Probes = Vec<(u8, u8, Option<Role>)>;

/// The rule that `key` gets, and the probes on the way.
fn lookup(bench: &mut Bench, key: &str) -> (Option<usize>, Probes) {
    let [saddr, daddr] = filters(key)[0].0.map(address);
    let trail = bench.lookup(&keys(&[Header { saddr, daddr, sport: 0, dport: 0, proto: 6 }])[0]);
    let probes = trail.partitions.concat().into_iter();
    (trail.rule, probes.map(|(tuple, role)| (tuple.0[0], tuple.0[1], role)).collect())
}

const RULE: Option<Role> = Some(Role::Rule);

fn in_role(entries: &Entries<2>, role: Role) -> BTreeSet<Filter<2>> {
    let references = entries.references.iter();
    references.filter(|(_, own)| own.role() == role).map(|(filter, _)| *filter).collect()
}

const DIAGONAL_SECTION_3: &str = "10*,100111* 101*,10000*";

#[test]
fn diagonal_section_3_has_one_resolver_and_nine_markers() {
    // Section 3 resolves rules against each other, and marks every shorter length,
    // as a tree does whose every root is its shortest.
    let every_length: Shape = |_| 0;
    let mut space = mirror::Mirror::full(Entries::journalled(), every_length, [6, 6]);
    filters(DIAGONAL_SECTION_3).into_iter().for_each(|rule| space.change(rule, Change::Add));
    let entries = space.entries();
    // The paper's lengths start at 1.
    entries.references.remove(&Filter::ANY);
    assert_eq!(in_role(entries, Resolver), BTreeSet::new());
    assert_eq!(in_role(entries, Mirror), BTreeSet::from_iter(filters("101*,100111*")));
    let markers = filters(
        "10*,10011* 10*,1001* 10*,100* 10*,10* 1*,1* 101*,1000* 101*,100* 101*,10011* 101*,1001*",
    );
    assert_eq!(markers.len(), 9);
    assert_eq!(in_role(entries, Marker), BTreeSet::from_iter(markers));
}

#[test]
fn diagonal_section_4_marks_only_the_paths() {
    let mut bench = bench(Engine::Diagonal, DIAGONAL_SECTION_3);
    assert_eq!((bench.stats.markers, bench.stats.resolvers), (2, 1));
    let probes = vec![(3, 3, Some(Marker)), (3, 6, Some(Resolver))];
    assert_eq!(lookup(&mut bench, "101000,100111"), (Some(1), probes));
}

#[test]
fn diagonal_keeps_the_better_of_column_and_row() {
    for rules in ["1*,111* 111*,1*", "111*,1* 1*,111*"] {
        let mut bench = bench(Engine::Diagonal, rules);
        let probes = vec![(1, 1, Some(Marker)), (1, 3, RULE), (3, 1, RULE)];
        assert_eq!(lookup(&mut bench, "111,111"), (Some(1), probes));
        assert_eq!(bench.stats.resolvers, 0);
    }
}

#[test]
fn mirror_section_2_resolves_the_conflict() {
    // From a.b.c.* to n.*, and from a.* to n.b.c.*, with a bit for each byte.
    let mut bench = bench(Engine::Mirror, "101*,0* 1*,001*");
    assert_eq!(bench.stats.resolvers, 1);
    assert_eq!(lookup(&mut bench, "1010,0010"), (Some(1), vec![(3, 3, Some(Resolver))]));
}

#[test]
fn mirror_section_4_mirrors_a_rule_and_the_longest_prevails() {
    let probes = vec![(2, 2, Some(Marker)), (2, 3, Some(Mirror))];
    let mut one = bench(Engine::Mirror, "*,110* 00*,111*");
    assert_eq!(lookup(&mut one, "000,110"), (Some(1), probes));
    let mut two = bench(Engine::Mirror, "0*,110* *,110* 00*,111*");
    assert_eq!(lookup(&mut two, "000,110").0, Some(1));
    assert_eq!(lookup(&mut two, "100,110").0, Some(2));
}

#[test]
fn mirror_exits_early_where_diagonal_goes_on() {
    let rules = "00*,00* 11*,111* 110*,11* 11*,11*";
    let [mut mirror, mut diagonal] = [Engine::Mirror, Engine::Diagonal].map(|e| bench(e, rules));
    let lines = |bench: &mut Bench, key| {
        let (rule, probes) = lookup(bench, key);
        (rule, probes.iter().filter(|probe| probe.0 != probe.1).count())
    };
    // Steps 1, 5.2, 9.2 and 10.
    let keys = [("000,000", 1, 0), ("111,111", 2, 1), ("110,110", 3, 2), ("111,110", 4, 2)];
    for (key, rule, probes) in keys {
        assert_eq!(lines(&mut mirror, key), (Some(rule), probes), "{key}");
        assert_eq!(lines(&mut diagonal, key), (Some(rule), 2), "{key}");
    }
}

const KDTREE_TABLE_1: &str = "1*,00* 01*,1* 10*,01* 01*,10* 010,00* 101,111 0*,101 *,10*";

/// A tree as `(left tuple right)`.
fn drawn(branches: &[Branch], root: u32) -> String {
    let Some(&Branch { lengths, shorter, longer, .. }) = branches.get(root as usize) else {
        return "-".into();
    };
    let tuple = format!("{}{}", lengths.0[0], lengths.0[1]);
    match [shorter, longer] {
        [Branch::NONE, Branch::NONE] => tuple,
        _ => format!("({} {tuple} {})", drawn(branches, shorter), drawn(branches, longer)),
    }
}

#[test]
fn kdtree_table_1_gives_figure_1() {
    let tree = |rules: Vec<Filter<2>>| {
        let branches = KdTree::build(Entries::within(100), rules).unwrap().branches();
        drawn(&branches, branches.len() as u32 - 1)
    };
    // The figure is drawn before there are resolvers: here are its tuples without a conflict.
    let apart = filters("1*,11* 00*,0* 00*,00* 000,00* 000,000 1*,111 *,11*");
    assert_eq!(tree(apart), "((02 12 13) 21 (22 32 33))");
    // The resolver of rules 2 and 7 needs one more leaf.
    assert_eq!(tree(filters(KDTREE_TABLE_1)), "((02 12 13) 21 ((- 22 23) 32 33))");
}

#[test]
fn kdtree_judges_section_2_3_rightly() {
    let mut bench = bench(Engine::Kdtree, &format!("010,111 {KDTREE_TABLE_1}"));
    let probes = vec![(2, 1, RULE), (3, 2, Some(Marker)), (3, 3, RULE)];
    assert_eq!(lookup(&mut bench, "010,111"), (Some(1), probes));
}

#[test]
fn kdtree_finds_the_rule_that_the_worked_example_misses() {
    let mut bench = bench(Engine::Kdtree, &format!("01*,10* {KDTREE_TABLE_1}"));
    assert_eq!(lookup(&mut bench, "010,100").0, Some(1));
}

#[test]
fn kdtree_resolves_a_conflict_to_the_right() {
    let mut bench = bench(Engine::Kdtree, "0*,101 01*,1* 010,111");
    let (rule, probes) = lookup(&mut bench, "010,101");
    assert_eq!((rule, &probes[..2]), (Some(1), &[(2, 1, RULE), (2, 3, Some(Resolver))][..]));
}

#[test]
fn pruning_figure_1_has_two_information_markers() {
    let mut bench = bench(Engine::Pruning, "10*,110* 1010*,110010*");
    assert_eq!(bench.stats.markers, 2);
    assert_eq!(lookup(&mut bench, "100000,110010"), (Some(1), vec![(2, 6, Some(Marker))]));
    assert_eq!(lookup(&mut bench, "101000,110010"), (Some(1), vec![(4, 6, RULE)]));
}

#[test]
fn pruning_keeps_wildcards_out_of_the_tuples() {
    let mut bench = bench(Engine::Pruning, "10*,* *,110*");
    assert_eq!(bench.stats.tuples, 0);
    assert_eq!(lookup(&mut bench, "000,110"), (Some(2), vec![]));
}

#[test]
fn splay_table_1_gives_figure_3() {
    let rules = "000111 00001 000 0011 11010 110000 110 1010".split(' ').map(prefix).zip(1..);
    let tables = splay::Tables::new(rules, &mut 100).unwrap();
    let entry = |(own, best): (Prefix, Option<Prefix>)| {
        (own, best == Some(own), best.map_or(&[][..], |best| tables.list(best)))
    };
    // Rule 9, the wildcard, is on every list in the figure and in no table here.
    let figure: [(&str, bool, &[u32]); 16] = [
        ("110", true, &[7]),
        ("101", false, &[]),
        ("001", false, &[]),
        ("000", true, &[3]),
        ("1101", false, &[7]),
        ("1100", false, &[7]),
        ("1010", true, &[8]),
        ("0011", true, &[4]),
        ("0001", false, &[3]),
        ("0000", false, &[3]),
        ("11010", true, &[5, 7]),
        ("11000", false, &[7]),
        ("00011", false, &[3]),
        ("00001", true, &[2, 3]),
        ("110000", true, &[6, 7]),
        ("000111", true, &[1, 3]),
    ];
    let mut figure = figure.map(|(text, is_rule, list)| (prefix(text), is_rule, list));
    let mut built: Vec<_> = tables.entries().into_iter().map(entry).collect();
    figure.sort();
    built.sort();
    assert_eq!(built, figure);
}

#[test]
fn splay_lifts_the_best_length_and_its_successor() {
    let mut bench = bench(Engine::Splay, "110*,* 11010*,* 1010*,*");
    assert_eq!(bench.stats.markers, 2);
    assert_eq!(lookup(&mut bench, "11011,0"), (Some(1), vec![(4, 0, Some(Marker)), (5, 0, None)]));
    lookup(&mut bench, "11000,0");
    assert_eq!(lookup(&mut bench, "11000,0"), (Some(1), vec![(3, 0, RULE), (4, 0, None)]));
}
