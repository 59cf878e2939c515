//! Spells the elements of live sets for `show`, as nftables does.

use std::time::Duration;

use tsfw_common::diagnostic::Result;
use tsfw_image::{Catalog, DynamicInfo, SetInfo, Store};
use tsfw_model::{Element, Family, Field, Range};
use tsfw_nft::print::{addresses, ether, interface, ElementPrinter};

/// Each element of `map` with what it maps to, and the time that it has left at `clock`.
pub fn map_elements(
    catalog: &Catalog,
    map: &SetInfo,
    clock: Duration,
    store: &mut impl Store,
) -> Result<Vec<(String, Option<Duration>)>> {
    let printer = ElementPrinter::new(catalog, map)?;
    let spell = |element: Element| {
        let left = element.remaining(clock);
        let text = printer.element(&Element { expires: None, comment: None, ..element });
        (text.replacen(" timeout never", "", 1), left)
    };
    Ok(catalog.elements(map, clock, store)?.into_iter().map(spell).collect())
}

/// Spells the keys that packets have added to one set.
pub struct KeyPrinter<'a> {
    set: &'a DynamicInfo,
    /// `None` for a set with no declaration, such as a meter's.
    declared: Option<ElementPrinter<'a>>,
}

impl<'a> KeyPrinter<'a> {
    pub fn new(catalog: &'a Catalog, set: &'a DynamicInfo) -> Result<Self> {
        let declared = set.set.map(|id| ElementPrinter::new(catalog, &catalog.sets[id as usize]));
        Ok(Self { set, declared: declared.transpose()? })
    }

    pub fn key(&self, numbers: &[u128]) -> String {
        let key = numbers.iter().map(|&number| Range::only(number));
        match &self.declared {
            Some(printer) => printer.key(&Element { key: key.collect(), ..Element::default() }),
            None if numbers.is_empty() => "*".into(),
            None => Vec::from_iter(self.set.key.iter().zip(key).map(value)).join(" . "),
        }
    }
}

fn value((field, value): (&Field, Range)) -> String {
    match field {
        Field::Saddr4 | Field::Daddr4 => addresses(Family::V4, value),
        Field::Saddr6 | Field::Daddr6 => addresses(Family::V6, value),
        Field::EtherSaddr | Field::EtherDaddr => ether(value.low),
        Field::Iif | Field::Oif => format!("\"{}\"", interface(value)),
        _ => { value.low }.to_string(),
    }
}
