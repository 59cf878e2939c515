//! The [sets that packets write](tsfw_datapath::dynamic), where there is no kernel to keep them.

use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};
use tsfw_datapath::dynamic::{Meter, Reply, Request, SetKey, Verb};

use super::flow::Flow;

#[derive(Default)]
struct Element {
    expires: u64,
    meter: Meter,
    word: u64,
    /// The connections that have met it. None of them is taken to have closed.
    flows: FxHashSet<Flow>,
}

#[derive(Default)]
pub struct DynamicSets {
    /// The elements of each set, by its identity.
    elements: FxHashMap<u64, FxHashMap<SetKey, Element>>,
    /// The sets that started with what the kernel has in them.
    known: FxHashSet<u64>,
}

impl DynamicSets {
    /// Starts a `set` that has no meters with these keys, and the times at which they expire.
    pub fn fill(&mut self, set: u64, keys: impl Iterator<Item = (SetKey, Option<Duration>)>) {
        let element = |(key, expires): (_, Option<Duration>)| {
            let expires = expires.map_or(u64::MAX, |time| time.as_nanos() as u64);
            (key, Element { expires, ..Element::default() })
        };
        self.elements.insert(set, keys.map(element).collect());
        self.known.insert(set);
    }

    /// Whether `set` was [filled](Self::fill).
    pub fn is_known(&self, set: u64) -> bool {
        self.known.contains(&set)
    }

    /// Serves the `request` that a rule makes for a packet of this flow and size.
    pub fn serve(
        &mut self,
        request: &Request,
        key: &SetKey,
        (flow, size): (Flow, u32),
        now: u64,
    ) -> Reply {
        let set = self.elements.entry(request.set).or_default();
        if request.verb == Verb::Delete || set.get(key).is_some_and(|it| it.expires <= now) {
            set.remove(key);
        }
        match (request.verb, set.contains_key(key)) {
            (Verb::Delete, _) | (Verb::Find, true) => return Reply::Yes,
            (Verb::Find, false) => return Reply::No,
            (_, false) if set.len() >= request.size as usize => {
                set.retain(|_, element| element.expires > now);
                if set.len() >= request.size as usize {
                    return Reply::Full;
                }
            }
            _ => {}
        }
        let (expires, meter) = (request.expiry(now), request.meter);
        let new = || Element { expires, meter, ..Element::default() };
        let element = set.entry(*key).or_insert_with(new);
        if request.verb == Verb::Update && element.expires != u64::MAX {
            element.expires = expires;
        }
        let connections = || {
            element.flows.insert(flow);
            Some(element.flows.len() as u32)
        };
        Reply::of_meter(element.meter.passes(&mut element.word, now, size, connections))
    }
}
