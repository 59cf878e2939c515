// SPDX-License-Identifier: MIT OR GPL-2.0

//! The checks on a node tagged [`Link::PAPER`].

use super::super::chain::Partition;
use super::super::pace::Pace;
use super::super::paper::hash::{Table, FIELDS};
use super::super::paper::splay::{self, Field, Group, Plan, MAX_LENGTHS};
use super::super::paper::tree::Branch;
use super::super::paper::{Kind, Paper};
use super::super::table::Link;
use super::super::wire::{Array, Record};
use super::basics::{ensure, Flaw};

const CUT_SHORT: Flaw = "a search structure is cut short";

/// Checks the node at `at`. `link` checks where a link leads.
pub(super) fn node(
    nodes: &[u8],
    at: usize,
    pace: &Pace,
    link: impl Fn(Link) -> Result<(), Flaw>,
) -> Result<(), Flaw> {
    let Paper { kind, body, .. } = Paper::new(nodes, at).ok_or("unknown kind of search")?;
    if kind == Kind::Links {
        return headers(Array::new(body), &link);
    }
    let (table, plan) = Table::new(body).ok_or(CUT_SHORT)?;
    ensure(table.layout.buckets != 0, "a hash table is empty")?;
    ensure(table.layout.words >> FIELDS.len() == 0, "a hash table's key is too wide")?;
    if kind == Kind::Splay {
        return splay(&table, plan, pace, &link);
    }
    table.slots().try_for_each(|slot| {
        let answer = Link { bits: slot.answer };
        link(answer)?;
        let is_links = || Paper::new(nodes, answer.offset()).is_some_and(|n| n.kind == Kind::Links);
        ensure(answer.tag() != Link::PAPER || is_links(), "an answer names a search")
    })?;
    if kind == Kind::Pruning {
        Array::new(plan).slice(0, 2).ok_or(CUT_SHORT)?.try_for_each(link)
    } else {
        trees(pace.over(Array::new(plan)))
    }
}

fn headers(
    mut headers: Array<'_, Partition>,
    link: &impl Fn(Link) -> Result<(), Flaw>,
) -> Result<(), Flaw> {
    headers.try_for_each(|header| {
        ensure(header.root.tag() != Link::PAPER, "a header rule names a search")?;
        link(header.root)
    })
}

/// A branch names only earlier ones, so no tree has a loop.
fn trees(branches: impl Iterator<Item = Branch>) -> Result<(), Flaw> {
    (0..).zip(branches).try_for_each(|(own, Branch { shorter, longer, column, row, .. })| {
        let earlier = |child: u32| child < own || child == Branch::NONE;
        ensure([shorter, longer, column, row].into_iter().all(earlier), "a search tree has a loop")
    })
}

fn splay(
    table: &Table<'_>,
    bytes: &[u8],
    pace: &Pace,
    link: &impl Fn(Link) -> Result<(), Flaw>,
) -> Result<(), Flaw> {
    let plan = Plan::read(bytes, 0).ok_or(CUT_SHORT)?;
    let mut fields = plan.fields.array::<Field>(bytes).ok_or(CUT_SHORT)?;
    let whole = |Field { lengths, .. }| lengths.len <= MAX_LENGTHS && lengths.of(bytes).is_some();
    ensure(fields.size() as usize == FIELDS.len() && fields.all(whole), CUT_SHORT)?;

    let rules = plan.headers.array(bytes).ok_or(CUT_SHORT)?;
    let mut groups = pace.over(plan.groups.array::<Group>(bytes).ok_or(CUT_SHORT)?);
    ensure(groups.all(|group| group.end <= rules.size()), "a group names no header rule")?;
    headers(rules, link)?;

    let lists = plan.lists.array(bytes).ok_or(CUT_SHORT)?;
    for slot in pace.over(table.slots()) {
        let listed = slot.entry().is_none_or(|entry| splay::list(&lists, entry.answer).is_some());
        ensure(listed, "a list lies outside its section")?;
    }
    Ok(())
}
