// SPDX-License-Identifier: MIT OR GPL-2.0

//! The search of one chain: its first match at or after a given rule.

use super::chain::Chain;
use super::host::{Event, Host};
use super::key::{self, Words};
use super::segment::Segments;
use super::step::Outcome;
use super::table::{descend, Candidate, Hit, Link, LongList, Target, Tuple};
use super::walk::Walk;
use super::wire::{Array, Record};

/// What a partition is charged, in [work](super::walk::MAX_WORK), for a table and a short list.
const PARTITION_WORK: u32 = 8;

impl<S: Segments + ?Sized, H: Host> Walk<'_, S, H> {
    /// The first rule of `chain`, from number `from` on, whose tests the packet
    /// passes, or [`Hit::NONE`]. No action runs and nothing is counted.
    #[inline(always)]
    pub fn search(&mut self, chain: Chain<'_>, from: u32) -> Option<Hit> {
        self.need(chain.header().facts);
        let partitions = chain.partitions(self.key.get(key::CLASS))?;
        let mut left = partitions.size();
        self.spend(left.wrapping_mul(PARTITION_WORK).wrapping_add(1))?;
        let (nodes, candidates) = chain.tables()?;
        let from = Hit::new(from, 0);
        let (mut best, mut spared) = (Hit::NONE, 0);
        for partition in partitions {
            if left <= spared {
                break;
            }
            left = left.wrapping_sub(1);
            if partition.first >= best {
                continue;
            }
            self.host.event(Event::Partition(partition));
            // Nearly always, one tuple table leads straight to a short list.
            let mut link = partition.root;
            if link.tag() == Link::TUPLE {
                link = Tuple::probe(nodes, link.offset(), self.key, self.host)?;
            }
            best = match u32::from(link.tag()) {
                0 => continue,
                len @ ..=Link::SHORT_LIST => self.first_match::<false>(
                    chain,
                    candidates.slice(link.index(), len)?,
                    from,
                    best,
                )?,
                _ => self.explore(chain, link, from, best)?,
            };
            spared = best.spared();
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
        let (nodes, candidates) = chain.tables()?;
        let link = descend(nodes, link, self.key, self.host, &mut self.work)?;
        let len = link.tag().into();
        if len <= Link::SHORT_LIST {
            return self.first_match::<false>(
                chain,
                candidates.slice(link.index(), len)?,
                from,
                best,
            );
        }
        let Target::LongList(at) = link.target() else { return None };
        let LongList { first, len, .. } = LongList::read(nodes, at)?;
        self.first_match::<true>(chain, onwards(candidates.slice(first, len)?, from)?, from, best)
    }

    /// A list that is `LONG` is charged for each candidate that is read.
    #[inline(always)]
    fn first_match<const LONG: bool>(
        &mut self,
        chain: Chain<'_>,
        list: Array<'_, Candidate>,
        from: Hit,
        best: Hit,
    ) -> Option<Hit> {
        self.host.event(Event::List(list.size()));
        let words = Candidate::words(self.key);
        for candidate in list {
            if LONG {
                self.spend(1)?;
            }
            let hit = candidate.hit;
            if hit < from || !candidate.admits(words) {
                continue;
            }
            if hit >= best {
                break;
            }
            if !hit.has(Hit::TESTS) || self.test(chain, hit)? {
                return Some(hit);
            }
        }
        Some(best)
    }

    /// Whether the packet passes the tests that a rule has beyond its candidate's.
    #[inline(never)]
    fn test(&mut self, chain: Chain<'_>, hit: Hit) -> Option<bool> {
        let rule = chain.rules()?.get(hit.rule())?;
        self.need(rule.facts);
        let (first, len) = if hit.has(Hit::PROPER) {
            (rule.first_step, rule.tests)
        } else {
            (rule.first_guard(), rule.guard)
        };
        Some(self.run(chain, first, len)? == Outcome::Pass)
    }
}

/// The candidates of `list` that are not before `from`. Without this, a packet that
/// matches many rules and goes on would read the list from its start for each of them.
#[inline(always)]
fn onwards(list: Array<'_, Candidate>, from: Hit) -> Option<Array<'_, Candidate>> {
    let (mut low, mut high) = (0, if from.rule() == 0 { 0 } else { list.size() });
    while low < high {
        let middle = low.midpoint(high);
        if list.get(middle)?.hit < from {
            low = middle.wrapping_add(1);
        } else {
            high = middle;
        }
    }
    list.slice(low, list.size().wrapping_sub(low))
}
