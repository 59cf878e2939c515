//! Every bound on probes, counted on generated rules.

use tsfw_classify::Engine;
use tsfw_datapath::packet::FiveTuple;
use tsfw_datapath::paper::hash::FIELDS;
use tsfw_kit::classbench::{Header, Rule};
use tsfw_kit::generate::{self, Shape};
use tsfw_kit::prefix::{Family, Prefix};
use tsfw_kit::scan::Scan;
use tsfw_kit::trace;

use super::{keys, Bench, Trail};

/// Checks answers and the figures of `check`, and that no partition takes over `bound` probes.
fn holds(engine: Engine, bound: impl Fn(usize) -> usize) {
    for family in Family::ALL {
        for shape in [Shape::Mixed, Shape::Tangle] {
            let rules = generate::rules(600, family, shape, 1);
            let (mut bench, scan) = (Bench::new(engine, &rules), Scan::new(&rules));
            let headers = trace::searching(&rules, 2_000, 1);
            let mut longest = 0;
            for (header, key) in headers.iter().zip(keys(&headers)) {
                let trail = bench.lookup(&key);
                assert_eq!(trail.rule, scan.first(header), "{header:?}");
                let probes = trail.partitions.iter().map(Vec::len);
                longest = probes.clone().fold(longest, usize::max);
                assert!(probes.sum::<usize>() as u64 + trail.others <= bench.stats.max_probes);
                assert!(trail.candidates <= bench.stats.max_candidates);
            }
            let bound = bound(family.width().into());
            assert!((1..=bound).contains(&longest), "{family:?} {shape:?}: {longest} probes");
        }
    }
}

fn log(width: usize) -> usize {
    width.ilog2() as usize
}

#[test]
fn diagonal_takes_three_binary_searches() {
    holds(Engine::Diagonal, |width| 3 * (log(width) + 1));
}

#[test]
fn mirror_takes_three_binary_searches() {
    holds(Engine::Mirror, |width| 3 * (log(width) + 1));
}

#[test]
fn kdtree_takes_a_binary_search_for_each_field() {
    holds(Engine::Kdtree, |width| {
        2 + [width, width, 16, 16, 8].map(|w| log(w) + 1).iter().sum::<usize>()
    });
}

#[test]
fn pruning_takes_one_probe() {
    holds(Engine::Pruning, |_| 1);
}

#[test]
fn splay_probes_no_length_twice() {
    holds(Engine::Splay, |width| 2 * width + 16 + 16 + 8);
}

/// The most probes that any one field took.
fn most_for_a_field(trail: &Trail) -> usize {
    let probes = trail.partitions.concat();
    let count = |field: usize| probes.iter().filter(|(tuple, _)| tuple.0[field] != 0).count();
    (0..FIELDS.len()).map(count).max().unwrap()
}

fn splay_sample(family: Family) -> (Vec<Rule>, Vec<Header>, Vec<FiveTuple>) {
    let rules = generate::rules(500, family, Shape::Mixed, 2);
    let headers = trace::searching(&rules, 2_000, 2);
    let keys = keys(&headers);
    (rules, headers, keys)
}

#[test]
fn splay_takes_two_probes_a_field_for_a_repeated_value() {
    for family in Family::ALL {
        let (rules, _, keys) = splay_sample(family);
        let (mut bench, mut fresh) = (Bench::new(Engine::Splay, &rules), 0);
        for key in &keys {
            fresh = fresh.max(most_for_a_field(&bench.lookup(key)));
            assert!(most_for_a_field(&bench.lookup(key)) <= 2);
        }
        assert!(fresh > 4);
    }
}

#[test]
fn splay_rejects_m_packets_in_m_plus_one_probes() {
    let (mut rules, headers, accepted) = splay_sample(Family::V4);
    let stranger = Header { saddr: [240, 0, 0, 1].into(), ..headers[0] };
    rules.retain(|rule| {
        rule.saddr.len >= 8 && !Prefix::new(stranger.saddr, 8).contains(rule.saddr.first)
    });
    let (mut bench, stranger) = (Bench::new(Engine::Splay, &rules), keys(&[stranger]));
    for key in &accepted {
        bench.lookup(key);
        let probes = [(); 3].map(|()| bench.lookup(&stranger[0]).partitions.concat().len());
        assert!(matches!(probes, [1 | 2, 1, 1]), "{probes:?}");
    }
}

#[test]
fn splay_answers_do_not_depend_on_its_trees() {
    let (rules, headers, keys) = splay_sample(Family::V6);
    let (mut bench, scan) = (Bench::new(Engine::Splay, &rules), Scan::new(&rules));
    let mut rng = fastrand::Rng::with_seed(1);
    for (header, key) in headers.iter().zip(&keys) {
        bench.observer.scratch.fill_with(|| rng.u32(..) & 0x1f1f);
        assert_eq!(bench.lookup(key).rule, scan.first(header));
    }
}
