//! The catalog: the notes of slot 0, which name every table, chain and set.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tsfw_common::diagnostic::{Origin, Result};
use tsfw_model::{
    Action, Base, Chain, ChainId, ChainKind, Field, Hook, Object, Policy, Rule, Ruleset, Set,
    SetId, Table, TableId,
};

use super::{damaged, Callee, Calls, DynamicInfo, Notes};

/// The slot of the [`Catalog`].
pub const CATALOG_SLOT: u32 = 0;

/// The slot of a chain.
pub fn chain_slot(chain: ChainId) -> u32 {
    chain + 1
}

/// Names a rule within the ruleset, from 1, until the next load.
pub type Handle = u64;

impl Notes for Catalog {}

/// What a ruleset holds. It is small at any size of ruleset.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    /// The engine's name.
    pub engine: String,
    pub tables: Vec<Table>,
    /// By [`ChainId`].
    pub chains: Vec<ChainInfo>,
    /// By [`SetId`].
    pub sets: Vec<SetInfo>,
    pub objects: Vec<Object>,
    /// The sets that packets write. One stays listed until the next load, even if its rules go.
    pub dynamic_sets: Vec<DynamicInfo>,
    /// How many slots there are, and which of them hold nothing.
    pub slots: u32,
    pub free: Vec<u32>,
    pub last_handle: Handle,
    /// The mask of each [table](tsfw_model::Recent::table) of recent addresses, which the
    /// text of a rule alone does not tell.
    pub masks: BTreeMap<(String, u8), u128>,
    /// A hash of the image as it was compiled, until any of that is changed or deleted.
    pub digest: Option<u64>,
}

impl Catalog {
    /// The tables, chains and sets of `ruleset`, as if they were empty.
    pub fn outline(ruleset: &Ruleset) -> Self {
        let first_set = chain_slot(ruleset.chains.len() as ChainId);
        let chain = |chain: &Chain| ChainInfo {
            table: chain.table,
            name: chain.name.clone(),
            base: chain.base.map(|base| BaseInfo {
                kind: base.kind as u8,
                hook: base.hook as u8,
                priority: base.priority,
                drops: base.policy == Policy::Drop,
            }),
            file: chain.origin.file.to_string(),
            line: chain.origin.line,
            ..ChainInfo::default()
        };
        let set = |(set, slot): (&Set, u32)| SetInfo {
            table: set.table,
            name: set.name.clone(),
            key: set.key.clone(),
            data: set.data.clone(),
            is_map: set.options.is_map,
            declaration: set.declaration.clone(),
            file: set.origin.file.to_string(),
            line: set.origin.line,
            slot,
            flushed: ruleset.flushes.iter().any(|it| it.covers(&ruleset.tables[set.table], set)),
            ..SetInfo::default()
        };
        Self {
            tables: ruleset.tables.clone(),
            chains: ruleset.chains.iter().map(chain).collect(),
            sets: ruleset.sets.iter().zip(first_set..).map(set).collect(),
            objects: ruleset.objects.clone(),
            slots: first_set + ruleset.sets.len() as u32,
            ..Self::default()
        }
    }

    /// Refuses the catalog of an image with so many `slots` if it names what is not there.
    pub(super) fn check(&self, slots: usize) -> Result<()> {
        let owners =
            self.chains.iter().map(|it| it.table).chain(self.sets.iter().map(|it| it.table));
        let owners = owners.chain(self.objects.iter().map(|it| it.table));
        let calls =
            self.chains.iter().map(|it| &it.calls).chain(self.sets.iter().map(|it| &it.calls));
        let exists = |callee| match callee {
            Callee::Chain(id) => (id as usize) < self.chains.len(),
            Callee::Map(id) => (id as usize) < self.sets.len(),
        };
        let sound = owners.max().is_none_or(|table| table < self.tables.len())
            && calls.flat_map(Calls::callees).all(exists)
            && self.dynamic_sets.iter().flat_map(|it| it.set).all(|set| exists(Callee::Map(set)))
            && self.slots as usize == slots
            && self.sets.iter().all(|set| !set.key.is_empty() && set.slot < self.slots)
            && self.free.iter().all(|&slot| slot < self.slots);
        sound.then_some(()).ok_or_else(|| damaged("its catalog names what is not there"))
    }

    /// Adds the masks of the tables of recent addresses that `rule` is the first to name.
    pub fn note_masks(&mut self, rule: &Rule) {
        for action in &rule.actions {
            if let Action::Recent(recent) = action {
                self.masks.entry(recent.table()).or_insert(recent.mask);
            }
        }
    }

    /// What packets write to the named set `id`, if they write to it.
    pub fn dynamic_part(&self, id: SetId) -> Option<&DynamicInfo> {
        self.dynamic_sets.iter().find(|dynamic| dynamic.set == Some(id))
    }

    /// Handles that no rule has had.
    pub fn take_handles(&mut self, count: usize) -> std::ops::Range<Handle> {
        let first = self.last_handle + 1;
        self.last_handle += count as Handle;
        first..self.last_handle + 1
    }
}

/// A chain in the [`Catalog`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ChainInfo {
    pub table: TableId,
    pub name: String,
    pub base: Option<BaseInfo>,
    pub file: String,
    pub line: u32,
    pub rules: u32,
    /// How many rules its own segment has, deleted or not.
    pub base_rules: u32,
    /// The slot of its [patch](super::PatchNotes), if it is large enough to have one.
    pub patch: Option<u32>,
    pub stats: Stats,
    pub calls: Calls,
}

impl ChainInfo {
    pub fn origin(&self) -> Origin {
        Origin { file: self.file.as_str().into(), line: self.line }
    }
}

/// Where a base chain is attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BaseInfo {
    /// The number of its [type](ChainKind).
    pub kind: u8,
    /// The hook's number.
    pub hook: u8,
    pub priority: i32,
    pub drops: bool,
}

impl From<BaseInfo> for Base {
    fn from(BaseInfo { kind, hook, priority, drops }: BaseInfo) -> Self {
        let hook = Hook::ALL.get(usize::from(hook)).copied().unwrap_or_default();
        let kind = ChainKind::ALL.get(usize::from(kind)).copied().unwrap_or_default();
        Self { kind, hook, priority, policy: if drops { Policy::Drop } else { Policy::Accept } }
    }
}

/// A named set in the [`Catalog`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SetInfo {
    pub table: TableId,
    pub name: String,
    pub key: Vec<Field>,
    pub data: Vec<Field>,
    pub is_map: bool,
    pub declaration: String,
    pub file: String,
    pub line: u32,
    /// Expired ones count until a change rebuilds their shard.
    pub elements: u64,
    /// How many of them were added at run time, and how many expire.
    pub added: u64,
    pub timed: u64,
    /// Whether loading the ruleset drops what was added to an earlier set of this name.
    pub flushed: bool,
    pub slot: u32,
    /// The most probes in one lookup.
    pub max_probes: u32,
    pub calls: Calls,
}

impl SetInfo {
    pub fn origin(&self) -> Origin {
        Origin { file: self.file.as_str().into(), line: self.line }
    }
}

/// What an engine built.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stats {
    pub partitions: u64,
    /// Tuple tables and range maps.
    pub tuples: u64,
    /// Entries that are there to lead the search on to another table.
    pub markers: u64,
    /// Entries that are there because rules overlap.
    pub resolvers: u64,
    /// The most tables that one search of the chain probes.
    pub max_probes: u64,
    /// The most candidates that one search of the chain tests.
    pub max_candidates: u64,
}

impl Stats {
    /// Those of two segments that a search goes through in turn.
    pub fn plus(self, other: Self) -> Self {
        Self {
            partitions: self.partitions + other.partitions,
            tuples: self.tuples + other.tuples,
            markers: self.markers + other.markers,
            resolvers: self.resolvers + other.resolvers,
            max_probes: self.max_probes + other.max_probes,
            max_candidates: self.max_candidates + other.max_candidates,
        }
    }
}
