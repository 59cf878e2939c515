//! The entries of one set, as the lines so far leave them.

use tsfw_model::{Element, Range, Ranges};

use super::kind::Column;

#[derive(Default)]
pub struct Members {
    pub elements: Vec<Element>,
    /// The entries that say `nomatch`.
    pub exceptions: Vec<Range>,
}

fn overlap(a: Range, b: Range) -> bool {
    a.low <= b.high && b.low <= a.high
}

impl Members {
    /// Deletes `range` from a set that has one `column`.
    pub fn remove_range(&mut self, range: Range, column: Column) {
        let prefixes = Vec::from_iter(range.prefixes());
        self.exceptions.retain(|exception| !prefixes.contains(exception));
        let touched = self.elements.extract_if(.., |it| overlap(it.key[0], range));
        for element in Vec::from_iter(touched) {
            // However a range was written, `hash:net` stores its prefixes and the others its values.
            let stored = element.key[0].prefixes().filter(|prefix| prefixes.contains(prefix));
            let holes = if column == Column::Network { stored.collect() } else { range.into() };
            self.elements.extend(without(&element, element.key[0], holes));
        }
    }

    /// Deletes the entry that was added as `key` from a set with several `columns`.
    ///
    /// Returns `false` if ipset might also delete a part of another, which is not done here.
    pub fn remove_entry(&mut self, key: &[Range], columns: &[Column]) -> bool {
        self.elements.retain(|element| *element.key != *key);
        let ends = [(0, columns.first()), (key.len() - 1, columns.last())];
        let is_network = |at| ends.contains(&(at, Some(&Column::Network)));
        let is_one_entry = |key: &[Range]| {
            let mut fields = key.iter().enumerate();
            fields.all(|(at, it)| it.low == it.high || is_network(at) && it.is_prefix())
        };
        self.elements.iter().all(|other| {
            let is_apart = !other.key.iter().zip(key).all(|(&a, &b)| overlap(a, b));
            is_apart || is_one_entry(&other.key) && is_one_entry(key)
        })
    }

    /// The narrowest entry decides, so each network loses the exceptions that lie within it.
    pub fn resolve(self) -> Vec<Element> {
        let Self { elements, mut exceptions } = self;
        if exceptions.is_empty() {
            return elements;
        }
        exceptions.sort_unstable();
        let mut pieces = Vec::new();
        for element in elements {
            for prefix in element.key[0].prefixes() {
                let from = exceptions.partition_point(|hole| hole.low < prefix.low);
                let starting = exceptions[from..].iter().take_while(|hole| hole.low <= prefix.high);
                let holes = starting.filter(|hole| hole.high <= prefix.high).copied().collect();
                pieces.extend(without(&element, prefix, holes));
            }
        }
        pieces
    }
}

/// Copies of `element` for what `holes` leave of `range`.
fn without(element: &Element, range: Range, holes: Ranges) -> Vec<Element> {
    let rest = holes.complement(Range::new(0, u128::MAX)).intersection(&range.into());
    rest.iter().map(|&piece| Element { key: [piece].into(), ..element.clone() }).collect()
}
