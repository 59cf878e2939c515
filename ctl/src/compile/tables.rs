//! Writes the datapath's primitives: tuple tables, range maps and candidate lists.

use tsfw_datapath::key::Lane;
use tsfw_datapath::table::{
    Candidate, Hit, Link, LongList, Node, Range, RangeMap, Target, Tuple, NODE_ALIGN,
};
use tsfw_datapath::wire::Record;

use super::segment::append;

/// A range map this short is searched whole.
const SMALL_MAP: usize = 4;

/// Ranges come in clusters, and the fullest bucket sets the length of every search.
const BUCKETS_PER_RANGE: u32 = 2;

/// The `nodes` and `candidates` sections of one segment. Children are written first.
#[derive(Default)]
pub struct Tables {
    pub nodes: Vec<u8>,
    pub candidates: Vec<u8>,
    /// How many scratch words the nodes use.
    pub scratch: u32,
}

impl Tables {
    /// The most tables on a way from `link` to a leaf.
    pub fn height(&self, link: Link) -> u8 {
        match link.target() {
            Target::Tuple(at) | Target::RangeMap(at) => {
                Node::read(&self.nodes, at).map_or(0, |node| node.height)
            }
            _ => 0,
        }
    }

    /// Writes a list of candidates, which must be in rule order.
    pub fn list(&mut self, candidates: impl IntoIterator<Item = Candidate>) -> Link {
        let span = append(&mut self.candidates, candidates);
        let [first, len] = [span.offset, span.len].map(|bytes| bytes / Candidate::SIZE as u32);
        match len {
            0 => Link::EMPTY,
            1..=Link::SHORT_LIST => Link::new(len as u8, first),
            _ => {
                let (link, node) = self.begin(Link::LONG_LIST, None);
                append(&mut self.nodes, [LongList { node, reserved: 0, first, len }]);
                link
            }
        }
    }

    /// Sets a [`Hit`] flag on the candidate at `index`.
    pub fn flag(&mut self, index: u32, flag: u8) {
        self.candidates[(index as usize + 1) * Candidate::SIZE - Hit::SIZE] |= flag;
    }

    /// Writes a tuple table. Its `node` is filled in here.
    pub fn tuple(&mut self, table: Tuple, slots: &[Link]) -> Link {
        let (link, node) = self.begin(Link::TUPLE, slots.iter().copied());
        append(&mut self.nodes, [Tuple { node, ..table }]);
        append(&mut self.nodes, slots.iter().copied());
        link
    }

    /// Writes a map of `ranges` of `lane`, which ascend from 0. If they all
    /// lead to the same place, there is no need for one.
    pub fn range_map(&mut self, lane: Lane, mut ranges: Vec<Range>) -> Link {
        ranges.dedup_by_key(|range| range.link);
        let (base, top) = match ranges[..] {
            [] => return Link::EMPTY,
            [only] => return only.link,
            [_, second, ..] => (second.start, ranges[ranges.len() - 1].start),
        };
        let (link, node) = self.begin(Link::RANGE_MAP, ranges.iter().map(|range| range.link));
        let len = ranges.len() as u32;
        let mut map = RangeMap {
            node,
            lane,
            base,
            buckets: 1,
            ranges: len,
            window: len,
            ..RangeMap::default()
        };
        let mut buckets = vec![0];
        if ranges.len() > SMALL_MAP {
            let width = u32::BITS - (top - base).leading_zeros();
            let shift =
                width.saturating_sub((len * BUCKETS_PER_RANGE).next_power_of_two().ilog2()) as u8;
            let indexed = RangeMap { shift, buckets: ((top - base) >> shift) + 1, ..map };
            let (window, starts) = windows(&indexed, &ranges);
            if window <= len / 2 {
                (map, buckets) = (RangeMap { window, ..indexed }, starts);
            }
        }
        append(&mut self.nodes, [map]);
        append(&mut self.nodes, buckets);
        append(&mut self.nodes, ranges);
        link
    }

    /// Starts a node above `children`.
    fn begin(&mut self, tag: u8, children: impl IntoIterator<Item = Link>) -> (Link, Node) {
        let height = children.into_iter().map(|child| self.height(child) + 1).max().unwrap_or(0);
        let at = self.nodes.len().next_multiple_of(NODE_ALIGN);
        self.nodes.resize(at, 0);
        (Link::new(tag, (at / NODE_ALIGN) as u32), Node { tag, height })
    }
}

/// The most ranges that one of `map`'s buckets meets, and where each bucket's window starts.
fn windows(map: &RangeMap, ranges: &[Range]) -> (u32, Vec<u32>) {
    let mut starts = Vec::with_capacity(map.buckets as usize);
    let (mut window, mut next) = (1, 1);
    for bucket in 0..map.buckets {
        // The range that was open when the bucket began, and those that start in it.
        let first = next - 1;
        next += ranges[next..].iter().take_while(|r| map.bucket(r.start) == bucket).count();
        window = window.max((next - first) as u32);
        starts.push(first as u32);
    }
    starts.iter_mut().for_each(|start| *start = (*start).min(map.ranges - window));
    (window, starts)
}
