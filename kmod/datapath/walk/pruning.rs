// SPDX-License-Identifier: MIT OR GPL-2.0

//! The search of Wang and others: each address's longest prefix, then one probe.
//!
//! A pruning table is a range map, nested for IPv6. Its leaves are
//! `Links` nodes, which give the prefix's length and the
//! rules whose other address is a wildcard.

use super::super::candidate::Hit;
use super::super::chain::Chain;
use super::super::host::Host;
use super::super::paper::hash::{Lengths, Table};
use super::super::paper::Paper;
use super::super::probe::descend;
use super::super::segment::Segments;
use super::super::table::Link;
use super::super::wire::Record;
use super::state::Walk;

impl<S: Segments + ?Sized, H: Host> Walk<'_, S, H> {
    pub(super) fn pruning(
        &mut self,
        chain: Chain<'_>,
        table: &Table<'_>,
        mut plan: &[u8],
        from: Hit,
        mut best: Hit,
    ) -> Option<Hit> {
        let nodes = chain.nodes();
        let mut lengths = [0; 2];
        for len in &mut lengths {
            let leaf = descend(nodes, Link::take(&mut plan)?, self.key, self.host, &mut self.work)?;
            *len = Paper::new(nodes, leaf.offset())?.len;
            best = self.answer(chain, leaf, from, best)?;
        }
        let [source @ 1..=u8::MAX, destination @ 1..=u8::MAX] = lengths else { return Some(best) };
        match self.probe(table, Lengths::pair(source, destination)) {
            Some(entry) => self.answer(chain, Link { bits: entry.answer }, from, best),
            None => Some(best),
        }
    }
}
