//! Keeps base chains in the order of their declarations.
//!
//! Of those with one hook and one priority, the last to be declared runs first, and so does
//! the last in a ruleset. But chains are read table by table, and a script may open a table
//! again after another one.

use rustc_hash::FxHashMap;
use tsfw_model::{Action, ChainId, Element, Ruleset, SetRef};

/// Sorts the last chains of `ruleset` by their `sequence` in the scripts, if that matters.
pub fn restore(ruleset: &mut Ruleset, sequence: &[usize]) {
    let first = ruleset.chains.len() - sequence.len();
    let mut latest = FxHashMap::default();
    let is_in_order = ruleset.chains[first..].iter().zip(sequence).all(|(chain, &place)| {
        let before = chain.base.and_then(|it| latest.insert((it.hook as u8, it.priority), place));
        before.is_none_or(|before| before < place)
    });
    if is_in_order {
        return;
    }
    let mut chains = Vec::from_iter(ruleset.chains.drain(first..).enumerate());
    chains.sort_by_key(|&(old, _)| sequence[old]);
    let mut new_ids = Vec::from_iter(0..(first + chains.len()) as ChainId);
    for (old, chain) in chains {
        new_ids[first + old] = ruleset.chains.len() as ChainId;
        ruleset.chains.push(chain);
    }
    let new_id = |old: ChainId| new_ids[old as usize];
    let renumber = |elements: &mut [Element]| {
        elements.iter_mut().for_each(|element| element.verdict = element.verdict.map(new_id));
    };
    ruleset.sets.iter_mut().for_each(|set| renumber(&mut set.elements));
    for rule in ruleset.chains.iter_mut().flat_map(|chain| &mut chain.rules) {
        rule.verdict = rule.verdict.map(new_id);
        if let Some(Action::Dispatch(lookup)) = rule.actions.last_mut()
            && let SetRef::Anonymous(elements) = &mut lookup.set
        {
            renumber(elements);
        }
    }
}
