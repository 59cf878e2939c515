//! Prefixes, and filters: a prefix for each of some fields.

use std::hash::{Hash, Hasher};
use std::ops::{Index, RangeInclusive};

use tsfw_common::ranges::Range;
use tsfw_datapath::key::{Key, Lane};
use tsfw_datapath::paper::hash::{Lengths, FIELDS};

use crate::space::{Bounds, CellId, Space};

/// The first `len` bits of a field. A prefix sorts just before its extensions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(Rust, packed)]
pub struct Prefix {
    /// From the most significant bit down, whatever the field's width.
    pub bits: u128,
    pub len: u8,
}

impl Prefix {
    /// The wildcard.
    pub const ANY: Self = Self { bits: 0, len: 0 };

    pub fn new(bits: u128, len: u8) -> Self {
        Self { bits: bits & !Self { bits, len }.free(), len }
    }

    /// The longest prefix that holds `range`, in a field of `width` bits.
    pub fn around(range: Range, width: u32) -> Self {
        let [low, high] = [range.low, range.high].map(|value| value << (128 - width));
        Self::new(low, (low ^ high).leading_zeros().min(width) as u8)
    }

    fn free(self) -> u128 {
        u128::MAX.checked_shr(self.len.into()).unwrap_or(0)
    }

    /// Its highest value.
    pub fn last(self) -> u128 {
        self.bits | self.free()
    }

    /// Its first `len` bits, or as many as it has.
    pub fn cut(self, len: u8) -> Self {
        Self::new(self.bits, self.len.min(len))
    }

    pub fn covers(self, other: Self) -> bool {
        other.cut(self.len) == self
    }

    /// Itself and its extensions.
    pub fn below(self) -> RangeInclusive<Self> {
        self..=Self { bits: self.last(), len: u8::MAX }
    }
}

impl Hash for Prefix {
    /// Brings the bits down first: a multiplicative hash would lose them at the top.
    fn hash<H: Hasher>(&self, state: &mut H) {
        let folded = (self.bits >> 64) as u64 ^ (self.bits as u64).rotate_left(23);
        let spread = u128::from(folded ^ u64::from(self.len)) * 0x9e37_79b9_7f4a_7c15;
        state.write_u64(spread as u64 ^ (spread >> 64) as u64);
    }
}

/// A prefix for each of the first `D` [`FIELDS`]. Rules, markers and resolvers are all filters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Filter<const D: usize>(pub [Prefix; D]);

impl<const D: usize> Index<usize> for Filter<D> {
    type Output = Prefix;

    fn index(&self, field: usize) -> &Prefix {
        &self.0[field]
    }
}

impl<const D: usize> Filter<D> {
    /// The filter that every key matches.
    pub const ANY: Self = Self([Prefix::ANY; D]);

    /// The narrowest filter that holds `cell`.
    pub fn around(space: &Space, cell: CellId) -> Self {
        Self(std::array::from_fn(|field| Prefix::around(values(space, cell, field), width(field))))
    }

    /// The same with another prefix in one field.
    pub fn with(mut self, field: usize, prefix: Prefix) -> Self {
        self.0[field] = prefix;
        self
    }

    /// Its tuple.
    pub fn lengths(&self) -> Lengths {
        Lengths(std::array::from_fn(|field| self.0.get(field).map_or(0, |prefix| prefix.len)))
    }

    /// Its marker in a shorter tuple.
    pub fn cut(&self, lengths: Lengths) -> Self {
        Self(std::array::from_fn(|field| self[field].cut(lengths.0[field])))
    }

    pub fn covers(&self, other: &Self) -> bool {
        (0..D).all(|field| self[field].covers(other[field]))
    }

    /// Whether some key matches both.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).all(|(own, other)| own.cut(other.len) == other.cut(own.len))
    }

    /// The resolver of two filters that overlap: the longer prefix in each field.
    pub fn resolver(&self, other: &Self) -> Self {
        Self(std::array::from_fn(|field| self[field].max(other[field])))
    }

    /// Its lowest key.
    pub fn key(&self) -> Key {
        let mut key = Key::default();
        for (field, prefix) in self.0.iter().enumerate() {
            key.set_wide(FIELDS[field], prefix.bits >> (128 - width(field)));
        }
        key
    }

    /// Its keys, as a box in `space`.
    pub fn region(&self, space: &Space) -> Vec<Bounds> {
        let (key, lengths) = (self.key(), self.lengths());
        let bounds = |&lane: &Lane| {
            if !FIELDS[..D].iter().any(|lanes| lanes.contains(&lane)) {
                return Bounds::all(lane);
            }
            let low = lane.extract(key.0[usize::from(lane.word)]);
            Bounds { low, high: low | lane.extract(!lengths.mask(lane.word)) }
        };
        space.lanes.iter().map(bounds).collect()
    }
}

/// The bits in one of the [`FIELDS`]. An IPv4 address is the start of an IPv6 one.
pub fn width(field: usize) -> u32 {
    FIELDS[field].iter().map(|lane| u32::from(lane.bits)).sum()
}

/// The lowest and highest value that `cell` has in one of the [`FIELDS`].
pub fn values(space: &Space, cell: CellId, field: usize) -> Range {
    FIELDS[field].iter().fold(Range::only(0), |range, &lane| {
        let dimension = space.lanes.iter().position(|&own| own == lane);
        let Bounds { low, high } = dimension.map_or(Bounds::all(lane), |d| space.bounds(cell)[d]);
        let append = |upper: u128, lower: u32| upper << lane.bits | u128::from(lower);
        Range::new(append(range.low, low), append(range.high, high))
    })
}

/// The prefixes that make up `range` in one of the [`FIELDS`].
pub fn prefixes(range: Range, field: usize) -> Vec<Prefix> {
    range.prefixes().map(|piece| Prefix::around(piece, width(field))).collect()
}

/// Whether no length of `tuple` is shorter than that of `other`.
pub fn reaches(tuple: Lengths, other: Lengths) -> bool {
    tuple.0.iter().zip(other.0).all(|(&own, other)| own >= other)
}
