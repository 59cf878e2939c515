//! Accesses against skew, beside ST-PC: a splay tree of the bounds of every prefix.

use std::cmp::Ordering;

use fastrand::Rng;
use tsfw_kit::classbench::Header;
use tsfw_kit::trace::{self, Style};

use crate::data::{self, Prefix, Routes};
use crate::page;
use crate::product::{mean, Product};
use tsfw_kit::chart::{self, Scale};

/// The k-th busiest flow has a share of 1 / k to this power.
const SKEWS: [f64; 7] = [0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0];

const RULES: usize = 10_000;
const PACKETS: usize = 100_000;

struct Node {
    bound: u32,
    children: [Tree; 2],
}

type Tree = Option<Box<Node>>;

fn balanced(bounds: &[u32]) -> Tree {
    let middle = bounds.len() / 2;
    let bound = *bounds.get(middle)?;
    Some(Box::new(Node {
        bound,
        children: [&bounds[..middle], &bounds[middle + 1..]].map(balanced),
    }))
}

/// Lifts the child on `side` above `node`.
fn rotate(mut node: Box<Node>, side: usize) -> Box<Node> {
    let mut child = node.children[side].take().unwrap();
    node.children[side] = child.children[1 - side].take();
    child.children[1 - side] = Some(node);
    child
}

/// The child of `node` that the search for `value` goes on to, if there is one.
fn onward(node: &Node, value: u32, accesses: &mut usize) -> Option<usize> {
    *accesses += 1;
    let order = value.cmp(&node.bound);
    let side = usize::from(order == Ordering::Greater);
    (order != Ordering::Equal && node.children[side].is_some()).then_some(side)
}

/// Lifts the last node on the way to `value` to the root.
fn splay(mut root: Box<Node>, value: u32, accesses: &mut usize) -> Box<Node> {
    let Some(side) = onward(&root, value, accesses) else { return root };
    let mut child = root.children[side].take().unwrap();
    let next = onward(&child, value, accesses);
    if let Some(next) = next {
        child.children[next] = child.children[next].take().map(|n| splay(n, value, accesses));
        if next != side {
            child = rotate(child, next);
        }
    }
    root.children[side] = Some(child);
    let root = rotate(root, side);
    if next == Some(side) {
        rotate(root, side)
    } else {
        root
    }
}

/// The nodes that ST-PC visits for each of `headers`.
fn st_pc(prefixes: &[Prefix], headers: &[Header]) -> Vec<usize> {
    let mut bounds: Vec<u32> = prefixes.iter().flat_map(|own| [own.first, own.last()]).collect();
    bounds.sort_unstable();
    bounds.dedup();
    let mut tree = balanced(&bounds);
    let lookup = |header: &Header| {
        let (value, mut accesses) = (Prefix::new(header.daddr, 32).first, 0);
        tree = tree.take().map(|root| splay(root, value, &mut accesses));
        accesses
    };
    headers.iter().map(lookup).collect()
}

fn skewed(flows: &[Header], skew: f64) -> Vec<Header> {
    let mut total = 0.0;
    let add = |rank: usize| {
        total += (rank as f64).powf(-skew);
        total
    };
    let (shares, mut rng): (Vec<f64>, _) =
        ((1..=flows.len()).map(add).collect(), Rng::with_seed(1));
    let draws = (0..PACKETS).map(|_| rng.f64() * total);
    draws.map(|draw| flows[shares.partition_point(|&share| share < draw)]).collect()
}

pub fn accesses(product: &Product, routes: &Routes) -> String {
    let pairs = data::draw([&[Prefix::default()], &routes.prefixes], RULES, 1);
    let (rules, prefixes) = (data::rules(&pairs), Vec::from_iter(pairs.iter().map(|pair| pair[1])));
    product.compile(&rules, "splay");
    let flows = trace::headers(&rules, RULES, Style::Uniform, 1);
    let means = SKEWS.map(|skew| {
        let headers = skewed(&flows, skew);
        let [adapting, fixed] = [true, false].map(|adapt| product.probes(&headers, adapt));
        [adapting, st_pc(&prefixes, &headers), fixed].map(|counts| mean(&counts))
    });
    let names = ["splay", "ST-PC", "a balanced tree of lengths"].into_iter().enumerate();
    let series: Vec<_> = names
        .map(|(at, name)| {
            (name.into(), SKEWS.iter().zip(means).map(|(&s, own)| [s, own[at]]).collect())
        })
        .collect();
    let axes = [("skew", Scale::Linear), ("accesses a lookup", Scale::Linear)];
    let rows = SKEWS.iter().zip(means).step_by(2).map(|(skew, own)| {
        format!("{skew} | {}", own.map(|mean| format!("{mean:.1}")).join(" | "))
    });
    chart::save("splay", "Accesses against skew", axes, &series)
        + "\n"
        + &page::table("Skew | `splay` | ST-PC | Balanced tree", rows)
}
