// SPDX-License-Identifier: MIT OR GPL-2.0

//! The search of one chain: its first match at or after a given rule.

use super::chain::Chain;
use super::host::{Event, Host};
use super::key::{self, Words};
use super::segment::Segments;
use super::step::Outcome;
use super::table::{descend, Hit, Target};
use super::walk::Walk;

impl<S: Segments + ?Sized, H: Host> Walk<'_, S, H> {
    /// The first rule of `chain`, from number `from` on, whose tests the packet
    /// passes, or [`Hit::NONE`]. No action runs and nothing is counted.
    #[inline(always)]
    pub fn search(&mut self, chain: Chain<'_>, from: u32) -> Option<Hit> {
        self.need(chain.header().facts);
        let (nodes, candidates) = (chain.nodes()?, chain.candidates()?);
        let from = Hit::new(from, 0);
        let mut best = Hit::NONE;
        for partition in chain.partitions(self.key.get(key::CLASS))? {
            if partition.first >= best {
                break;
            }
            self.host.event(Event::Partition(partition));
            let Target::List(first, len) = descend(nodes, partition.root, self.key, self.host)?
            else {
                return None;
            };
            self.host.event(Event::List(len));
            self.spend(len.saturating_add(1))?;
            for candidate in candidates.slice(first, len)? {
                let hit = candidate.hit;
                if candidate.admits(self.key)
                    && (from..best).contains(&hit)
                    && (!hit.has(Hit::TESTS) || self.test(chain, hit)?)
                {
                    best = hit;
                    break;
                }
            }
        }
        Some(best)
    }

    /// Whether the packet passes the tests that a rule has beyond its candidate's.
    #[inline(never)]
    fn test(&mut self, chain: Chain<'_>, hit: Hit) -> Option<bool> {
        let rule = chain.rules()?.get(hit.rule())?;
        self.need(rule.facts);
        Some(self.run(chain, rule.first_step, rule.tests)? == Outcome::Pass)
    }
}
