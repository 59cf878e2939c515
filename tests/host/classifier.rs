//! The library's classifiers equal a linear scan and a fresh build, after any changes.

use fastrand::Rng;
use tsctl::classifier::{Classifier, Error};

type Rule<const D: usize> = ([(u128, u8); D], u32);

/// A value near one of a few others, so that prefixes nest and conflict.
fn value(width: u8, rng: &mut Rng) -> u128 {
    let pattern = [0, u128::MAX, u128::MAX / 3][rng.usize(..3)] >> (128 - width);
    (0..rng.u8(..3)).fold(pattern, |value, _| value ^ 1 << rng.u8(..width))
}

fn scan<const D: usize>(rules: &[Rule<D>], widths: [u8; D], key: [u128; D]) -> Option<u32> {
    let holds = |field: usize, (value, len): (u128, u8)| {
        (value ^ key[field]).checked_shr((widths[field] - len).into()).unwrap_or(0) == 0
    };
    let matches = rules.iter().filter(|rule| (0..D).all(|field| holds(field, rule.0[field])));
    matches.map(|rule| rule.1).min()
}

fn survives_changes<const D: usize>(
    new: fn([u8; D]) -> Result<Classifier<D>, Error>,
    widths: [u8; D],
) {
    for seed in 0..4 {
        let rng = &mut Rng::with_seed(seed);
        let (mut changed, mut rules) = (new(widths).unwrap(), Vec::<Rule<D>>::new());
        for step in 1..=150 {
            if rules.is_empty() || rng.u8(..5) < 3 {
                let fresh = widths.map(|width| (value(width, rng), rng.u8(..=width)));
                let prefixes = rules.get(rng.usize(..200)).map_or(fresh, |rule| rule.0);
                let priority = rng.u32(..1000) << 8 | step;
                assert_eq!(changed.insert(prefixes, priority), Ok(true));
                assert_eq!(changed.insert(prefixes, priority), Ok(false));
                rules.push((prefixes, priority));
            } else {
                let (prefixes, priority) = rules.swap_remove(rng.usize(..rules.len()));
                assert_eq!(changed.remove(prefixes, priority), Ok(true));
                assert_eq!(changed.remove(prefixes, priority), Ok(false));
            }
            let keys: Vec<_> = (0..50).map(|_| widths.map(|width| value(width, rng))).collect();
            for &key in &keys {
                assert_eq!(changed.first(key), scan(&rules, widths, key), "{rules:?} {key:?}");
            }
            if step % 30 == 0 {
                let mut fresh = new(widths).unwrap();
                rules.iter().for_each(|rule| assert_eq!(fresh.insert(rule.0, rule.1), Ok(true)));
                assert_eq!(changed.entries(), fresh.entries());
                keys.iter().for_each(|&key| assert_eq!(changed.first(key), fresh.first(key)));
            }
        }
        rules.iter().for_each(|rule| assert_eq!(changed.remove(rule.0, rule.1), Ok(true)));
        assert_eq!(changed.entries(), 0);
    }
}

#[test]
fn two_fields() {
    for new in [Classifier::diagonal, Classifier::mirror, Classifier::kdtree, Classifier::pruning] {
        for widths in [[4, 4], [3, 9], [32, 32], [128, 128]] {
            survives_changes(new, widths);
        }
    }
}

#[test]
fn a_kdtree_of_other_dimensions() {
    survives_changes(Classifier::kdtree, [32]);
    survives_changes(Classifier::kdtree, [5, 4, 3]);
    survives_changes(Classifier::kdtree, [32, 32, 16, 16, 8]);
}

#[test]
fn what_does_not_fit_is_refused() {
    assert!(Classifier::diagonal([0, 8]).is_err() && Classifier::mirror([8, 129]).is_err());
    assert!(Classifier::kdtree([8; 6]).is_err() && Classifier::kdtree([128; 5]).is_err());
    let mut classifier = Classifier::kdtree([128, 128, 16, 16, 8]).unwrap();
    let error = classifier.insert([(0, 0), (0, 0), (0, 17), (0, 0), (0, 0)], 1).unwrap_err();
    assert_eq!(error.to_string(), "0x0/17 does not fit in 16 bits");
    assert!(classifier.insert([(0, 0), (0, 0), (0, 0), (0, 0), (256, 8)], 1).is_err());
}
