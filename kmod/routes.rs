// SPDX-License-Identifier: GPL-2.0

//! Routes: which base chains the packets at each hook go through.
//!
//! Successive rulesets share a hook for as long as they have a chain at its
//! point, and its route keeps its index. A hook that only the other ruleset
//! needs thus finds an empty route, and lets the packet pass.

use kernel::prelude::*;
use kernel::sync::Arc;

use crate::datapath::chain::Base;
use crate::datapath::packet::Family;
use crate::datapath::screen::Screen;
use crate::filter::Gate;
use crate::quota::Charge;
use crate::refusal::Refusal;
use crate::ruleset::Ruleset;
use crate::sys::netfilter::{Hook, Point};
use crate::sys::{c, mem, sched};

/// A base chain on a route.
pub(crate) struct Stop {
    pub(crate) slot: u32,
    /// See [`Base::skip_auth`].
    pub(crate) skip_auth: bool,
    /// The chain, if it needs no walk.
    pub(crate) screen: Option<Screen>,
}

struct Route {
    /// The last slot first: of two hooks with one priority, netfilter runs the later first.
    stops: KVVec<Stop>,
    /// `None` if the ruleset does not use this index.
    hook: Option<Arc<Hook<Gate>>>,
    charge: Charge,
}

impl Route {
    fn unused() -> Self {
        Self { stops: KVVec::new(), hook: None, charge: Charge::none() }
    }

    fn point(&self) -> Option<Point> {
        self.hook.as_ref().map(|hook| hook.point())
    }
}

/// The routes of a ruleset. Dropping them unregisters the hooks that no other one shares.
pub(crate) struct Routes(KVVec<Route>);

impl Routes {
    pub(crate) fn none() -> Self {
        Self(KVVec::new())
    }

    /// Shares the hooks of `others` that `ruleset` needs, and has the rest made by
    /// `register`, given their point and their route's index.
    pub(crate) fn new<'a>(
        ruleset: &Ruleset,
        others: impl Iterator<Item = &'a Self>,
        register: impl Fn(Point, usize) -> Result<Hook<Gate>>,
    ) -> Result<Self, Refusal> {
        let old = &registered(others)?;
        let mut this = Self(mem::filled(old.len(), Route::unused)?);
        for (slot, segment) in ruleset.segments.iter().enumerate().rev() {
            let slot = slot as u32;
            let Some(chain) = segment.as_chain() else { continue };
            let Base { priority, families, hook, skip_auth, .. } = chain.header().base;
            for family in Family::ALL.into_iter().filter(|family| families & family.bit() != 0) {
                let point = Point { family, hook, priority };
                let index = match find(&this.0, point) {
                    Some(index) => index,
                    None => this.add(point, old, &register)?,
                };
                let Route { stops, charge, .. } = &mut this.0[index];
                if stops.len() == c::TSFW_MAX_CHAINS_PER_HOOK as usize {
                    return Err(Refusal::too_big("more base chains than TSFW_MAX_CHAINS_PER_HOOK"));
                }
                let screen = Screen::new(slot, chain, family);
                stops.push(Stop { slot, skip_auth, screen }, mem::gfp())?;
                charge.raise_to(mem::footprint::<Stop>(stops.capacity()))?;
            }
            sched::pace(slot as usize);
        }
        Ok(this)
    }

    /// Adds a route for `point`, and returns its index.
    fn add(
        &mut self,
        point: Point,
        old: &[Route],
        register: impl Fn(Point, usize) -> Result<Hook<Gate>>,
    ) -> Result<usize, Refusal> {
        if self.points().count() == c::TSFW_MAX_HOOKS as usize {
            return Err(Refusal::too_big("base chains need more hooks than TSFW_MAX_HOOKS"));
        }
        if let Some(index) = find(old, point) {
            self.0[index].hook = old[index].hook.clone();
            return Ok(index);
        }
        let free = |routes: &[Route], index| routes.get(index).and_then(Route::point).is_none();
        let len = self.0.len();
        let index = (0..len).find(|&it| free(old, it) && free(&self.0, it)).unwrap_or(len);
        if index == len {
            self.0.push(Route::unused(), mem::gfp())?;
        }
        let hook = register(point, index)
            .map_err(|error| Refusal::failed(error, "netfilter has no room for another hook"))?;
        self.0[index].hook = Some(Arc::new(hook, mem::gfp())?);
        Ok(index)
    }

    #[inline(always)]
    pub(crate) fn stops(&self, index: usize) -> Option<&[Stop]> {
        Some(&self.0.get(index)?.stops)
    }

    /// The point of each route.
    pub(crate) fn points(&self) -> impl Iterator<Item = Point> + '_ {
        self.0.iter().filter_map(Route::point)
    }

    /// Whether any packets of `family` reach the ruleset.
    pub(crate) fn carry(&self, family: Family) -> bool {
        self.points().any(|point| point.family == family)
    }
}

/// The hooks of all `others`, each at its index.
fn registered<'a>(others: impl Iterator<Item = &'a Routes>) -> Result<KVVec<Route>, Refusal> {
    let mut all = KVVec::new();
    for (index, route) in others.flat_map(|routes| routes.0.iter().enumerate()) {
        if index == all.len() {
            all.push(Route::unused(), mem::gfp())?;
        }
        if route.hook.is_some() {
            all[index].hook = route.hook.clone();
        }
    }
    Ok(all)
}

fn find(routes: &[Route], point: Point) -> Option<usize> {
    routes.iter().position(|route| route.point() == Some(point))
}
