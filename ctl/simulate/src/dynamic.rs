//! The [sets that packets write](tsfw_datapath::dynamic), where there is no kernel to keep them.

use rustc_hash::{FxHashMap, FxHashSet};
use tsfw_datapath::dynamic::{Meter, Reply, Request, SetKey, Verb};

use super::flow::Flow;

struct Element {
    expires: u64,
    meter: Meter,
    word: u64,
    /// The connections that have met it. None of them is taken to have closed.
    flows: FxHashSet<Flow>,
}

/// The elements of each set, by its identity.
#[derive(Default)]
pub struct DynamicSets(FxHashMap<u64, FxHashMap<SetKey, Element>>);

impl DynamicSets {
    /// Serves the `request` that a rule makes for a packet of this flow and size.
    pub fn serve(
        &mut self,
        request: &Request,
        key: &SetKey,
        (flow, size): (Flow, u32),
        now: u64,
    ) -> Reply {
        let set = self.0.entry(request.set).or_default();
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
        let new = || Element { expires, meter, word: 0, flows: FxHashSet::default() };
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
