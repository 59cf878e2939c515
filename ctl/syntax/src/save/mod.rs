//! Writes a compiled ruleset as text that loads back to the same behaviour.
//!
//! Each table is written in its own language, but for ClassBench's, which cannot
//! state a policy. Several languages make a file of [sections].

mod iptables;
mod nft;

use std::time::Duration;

use tsfw_common::diagnostic::{Diagnostic, Origin, Result};
use tsfw_common::escape::printable;
use tsfw_image::{Catalog, ChainInfo, Listed, SetInfo, Store};
use tsfw_model::{ChainId, Element, Syntax, TableId};

use crate::{sections, Reader};

/// The lines for the ruleset in `store`, whose clock reads `clock`. They are yet to be made [printable].
pub fn lines(catalog: &Catalog, store: &mut impl Store, clock: Duration) -> Result<Vec<String>> {
    let mut saver = Saver { catalog, store, clock, reader: Reader::new(catalog) };
    let nftables = saver.nftables()?;
    let (iptables, additions) = saver.iptables()?;
    let mut parts = vec![
        (sections::NFTABLES, nftables),
        (sections::IPTABLES, iptables),
        (sections::ADDITIONS, additions),
    ];
    parts.retain(|(_, lines)| !lines.is_empty());
    let is_mixed = parts.len() > 1;
    let part =
        |(marker, lines): (&str, _)| is_mixed.then(|| marker.into()).into_iter().chain(lines);
    Ok(parts.into_iter().flat_map(part).collect())
}

struct Saver<'a, S> {
    catalog: &'a Catalog,
    store: &'a mut S,
    clock: Duration,
    reader: Reader<'a>,
}

impl<'a, S: Store> Saver<'a, S> {
    fn chains(&self, table: TableId) -> Vec<(ChainId, &'a ChainInfo)> {
        (0..).zip(&self.catalog.chains).filter(|(_, chain)| chain.table == table).collect()
    }

    fn sets(&self, table: TableId) -> Vec<&'a SetInfo> {
        self.catalog.sets.iter().filter(|set| set.table == table).collect()
    }

    /// The rules of `chain`, each with the language that it is in.
    fn rules(&mut self, chain: ChainId) -> Result<Vec<(Syntax, Listed)>> {
        let table = &self.catalog.tables[self.catalog.chains[chain as usize].table];
        let mut rules = Vec::new();
        for rule in self.catalog.rules(chain, self.store)? {
            let syntax = table.syntax.of_rule(&rule.text);
            if syntax != Syntax::ClassBench && printable(&rule.text) != *rule.text {
                let mut read = |text: &str| self.reader.rule(chain, &rule.origin, text);
                let matches = read(&rule.text)?.matches;
                if !read(&printable(&rule.text)).is_ok_and(|escaped| escaped.matches == matches) {
                    return Err(unprintable(&rule.origin));
                }
            }
            rules.push((syntax, rule));
        }
        Ok(rules)
    }

    /// The elements of `set`, with the time that is left to each.
    fn elements(&mut self, set: &SetInfo) -> Result<Vec<Element>> {
        let mut elements = self.catalog.elements(set, self.clock, self.store)?;
        elements.iter_mut().for_each(|element| element.expires = element.remaining(self.clock));
        Ok(elements)
    }
}

/// Escaping would do for a comment, but it would change what is matched.
fn unprintable(origin: &Origin) -> Diagnostic {
    Diagnostic::new("a match on text with a control character cannot be saved").at(origin)
}
