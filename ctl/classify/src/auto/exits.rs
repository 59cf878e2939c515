//! Pre-computes the early exits: which matches no later partition can beat.

use tsfw_datapath::candidate::{Hit, Stencil};
use tsfw_datapath::chain::Partition;
use tsfw_datapath::host::{Event, Trace};
use tsfw_datapath::key::{Key, Words};
use tsfw_datapath::table::{self, descend, MAX_HEIGHT};
use tsfw_datapath::wire::Record;

use super::lists::Lists;
use crate::space::{CellId, Space};

/// The [flags](Hit::sparing) for the candidates of `cell`, given the partitions after theirs.
pub fn spared(space: &Space, cell: CellId, nodes: &[u8], later: &[(Partition, Lists)]) -> u8 {
    // A hotdrop never ends the search early: the partitions of another space follow its own.
    let is_proper = space.candidate(cell).hit.has(Hit::PROPER);
    Hit::sparing(if is_proper { harmless(space, cell, nodes, later) } else { 0 })
}

/// How many of the last of the `later` partitions have no earlier rule that a key in `cell` can match.
///
/// It looks the cell up in each as if it were a packet. That reaches the one
/// list which all its keys reach, provided that no table reads a bit in which they differ.
fn harmless(space: &Space, cell: CellId, nodes: &[u8], later: &[(Partition, Lists)]) -> usize {
    let hit = space.candidate(cell).hit;
    if later.iter().all(|(partition, _)| partition.first > hit) {
        return later.len();
    }
    let forked = stands_for_others(space, cell, nodes);
    let (mut key, mut probe) = (Key::default(), Probe { free: Key::default(), forked });
    for (&lane, bounds) in space.lanes.iter().zip(space.bounds(cell)) {
        key.set(lane, bounds.low);
        probe.free.set(lane, !bounds.fixed_bits());
    }
    let is_harmless = |(partition, lists): &&(Partition, Lists)| {
        if partition.first > hit {
            return true;
        }
        let link = descend(nodes, partition.root, &key, &mut probe, &mut MAX_HEIGHT.into());
        let list = link.and_then(|link| table::list(nodes, link));
        list.filter(|_| !probe.forked).is_some_and(|list| {
            let mut earlier = lists.cells(list).iter().take_while(|&&other| other < cell);
            !earlier.any(|&other| space.overlap(cell, other))
        })
    };
    later.iter().rev().take_while(is_harmless).count()
}

/// Whether the candidate of `cell` can match a key in another cell. A rule's
/// tests pass for any of its alternatives, and need not tell them apart.
fn stands_for_others(space: &Space, cell: CellId, nodes: &[u8]) -> bool {
    let own = space.candidate(cell);
    let is_sibling =
        |other| space.cells().contains(&other) && space.candidate(other).hit == own.hit;
    (is_sibling(cell.wrapping_sub(1)) || is_sibling(cell + 1))
        && Stencil::read(nodes, own.stencil as usize).is_none_or(|stencil| stencil.tests != 0)
}

/// Notices when a table reads one of the `free` bits.
struct Probe {
    free: Key,
    forked: bool,
}

impl Trace for Probe {
    fn event(&mut self, event: Event) {
        let free = &self.free;
        self.forked |= match event {
            Event::Tuple(table, _) => {
                free.word(table.word_a) & table.mask_a | free.word(table.word_b) & table.mask_b != 0
            }
            Event::RangeMap(map, _) => free.get(map.lane) != 0,
            _ => false,
        };
    }
}
