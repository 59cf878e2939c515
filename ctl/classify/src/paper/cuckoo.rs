//! Fills the papers' keyed [hash table](tsfw_datapath::paper::hash).

use tsfw_datapath::paper::hash::{Cut, Entry, Layout, Slot, WAYS};

use super::filter::Filter;
use crate::tables::append;

/// The share of slots to fill, in percent. Two buckets of two hold up to about 89.
const LOAD: usize = 80;

/// How many entries one insertion may displace before the table is begun anew.
const MAX_KICKS: usize = 500;

const VACANT: u32 = u32::MAX;

/// The contents of a hash table.
pub type Slots<const D: usize> = Vec<(Filter<D>, Entry<u32>)>;

/// The table that holds `entries`.
pub fn table<const D: usize>(entries: Slots<D>) -> Vec<u8> {
    let words = entries.iter().fold(0, |words, (filter, _)| words | filter.lengths().words());
    let (cuts, slots): (Vec<Cut>, Vec<Slot>) = entries
        .into_iter()
        .map(|(filter, entry)| {
            let lengths = filter.lengths();
            (Cut::new(&filter.key(), lengths, words), Slot::new(lengths, entry))
        })
        .unzip();

    let mut rng = fastrand::Rng::with_seed(1);
    let mut buckets = (cuts.len() * 100 / (LOAD * WAYS)) as u32 + 1;
    let (layout, places) = loop {
        let layout = Layout { seed: rng.u64(..) | 1, buckets, words, ..Layout::default() };
        if let Some(places) = place(&cuts, &layout, &mut rng) {
            break (layout, places);
        }
        buckets += buckets / 16 + 1;
    };

    let mut bytes = Vec::with_capacity((places.len() + 2) * layout.stride());
    append(&mut bytes, [layout]);
    for entry in places {
        if entry == VACANT {
            bytes.resize(bytes.len() + layout.stride(), 0);
        } else {
            append(&mut bytes, [slots[entry as usize]]);
            append(&mut bytes, cuts[entry as usize].words().iter().copied());
        }
    }
    bytes
}

/// The entry in each slot, if all of them find one.
fn place(cuts: &[Cut], layout: &Layout, rng: &mut fastrand::Rng) -> Option<Vec<u32>> {
    let mut places = vec![VACANT; layout.buckets as usize * WAYS];
    for mut displaced in 0..cuts.len() as u32 {
        (0..MAX_KICKS).find(|_| {
            let buckets = cuts[displaced as usize].buckets(layout);
            let slot = |choice: usize| buckets[choice / WAYS] * WAYS + choice % WAYS;
            let vacant = (0..2 * WAYS).find(|&choice| places[slot(choice)] == VACANT);
            let taken = slot(vacant.unwrap_or_else(|| rng.u8(..).into()) % (2 * WAYS));
            displaced = std::mem::replace(&mut places[taken], displaced);
            displaced == VACANT
        })?;
    }
    Some(places)
}
