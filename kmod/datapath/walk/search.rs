// SPDX-License-Identifier: MIT OR GPL-2.0

//! The search of one chain: its first match at or after a given rule.

use super::super::candidate::{Candidate, Hit};
use super::super::chain::Chain;
use super::super::host::{Event, Host};
use super::super::key::{self, Words};
use super::super::probe::{self, descend};
use super::super::segment::Segments;
use super::super::table::{Link, Target, Tuple};
use super::super::wire::Array;
use super::state::Walk;

/// What a partition is charged, in [work](super::MAX_WORK), for a table and a short list.
const PARTITION_WORK: u32 = 8;

impl<S: Segments + ?Sized, H: Host> Walk<'_, S, H> {
    /// The first rule of `chain`, from number `from` on, whose tests the packet
    /// passes, or [`Hit::NONE`]. No action runs and nothing is counted.
    /// The chain's [facts](super::super::chain::Header::facts) must be in the key.
    #[inline(always)]
    pub fn search(&mut self, chain: Chain<'_>, from: u32) -> Option<Hit> {
        let mut partitions = chain.partitions(self.key.get(key::CLASS))?;
        self.spend(partitions.size().wrapping_mul(PARTITION_WORK))?;
        let (from, mut best) = (Hit::new(from, 0), Hit::NONE);
        // The best hit so far says how many of the last partitions cannot have a better one.
        while partitions.size() > best.spared() {
            let partition = partitions.next()?;
            if partition.first >= best {
                continue;
            }
            self.host.event(Event::Partition(partition));
            // Nearly always, one tuple table leads straight to a short list.
            let mut link = partition.root;
            if link.tag() == Link::TUPLE {
                link = Tuple::probe(chain.nodes(), link.offset(), self.key, self.host)?;
            }
            best = if link == Link::EMPTY {
                continue;
            } else if let Some(list) = link.short_list() {
                self.first_match(chain, &mut chain.list(list)?, from, best)?
            } else {
                self.explore(chain, link, from, best)?
            };
        }
        Some(best)
    }

    /// Like [`scan`](Self::scan), for a link of any kind.
    #[inline(always)]
    fn explore(&mut self, chain: Chain<'_>, link: Link, from: Hit, best: Hit) -> Option<Hit> {
        match link.target() {
            Target::Paper(at) => self.paper(chain, at, from, best),
            _ => self.scan(chain, link, from, best),
        }
    }

    /// Follows `link` through tuple tables and range maps to a list, and returns
    /// its first match that is at or after `from` and before `best`, or else `best`.
    #[inline(never)]
    pub(super) fn scan(
        &mut self,
        chain: Chain<'_>,
        link: Link,
        from: Hit,
        best: Hit,
    ) -> Option<Hit> {
        let nodes = chain.nodes();
        let link = descend(nodes, link, self.key, self.host, &mut self.work)?;
        let mut list = chain.list(probe::list(nodes, link)?)?;
        if link.tag() != Link::LONG_LIST {
            return self.first_match(chain, &mut list, from, best);
        }
        // After a rule that only counts or logs, the search starts again behind it. A binary search
        // finds that place. Reading a long list from its start each time would be quadratic.
        if from.rule() != 0 {
            let first = list.partition_point(0, |candidate| candidate.hit < from)?;
            list = list.slice(first, list.size().wrapping_sub(first))?;
        }
        let before = list.size();
        let hit = self.first_match(chain, &mut list, from, best)?;
        self.spend(before.wrapping_sub(list.size()))?;
        Some(hit)
    }

    /// Takes candidates off `list`, up to the first match that is at or after
    /// `from`. Returns that if it is before `best`, or else `best`.
    #[inline(always)]
    fn first_match(
        &mut self,
        chain: Chain<'_>,
        list: &mut Array<'_, Candidate>,
        from: Hit,
        best: Hit,
    ) -> Option<Hit> {
        self.host.event(Event::List(list.size()));
        for candidate @ Candidate { hit, value, .. } in list {
            let stencil = chain.stencil(candidate)?;
            if !stencil.admits(value, self.key) || hit < from {
                continue;
            }
            if hit >= best {
                break;
            }
            if self.test(chain, stencil)? {
                return Some(hit);
            }
        }
        Some(best)
    }
}
