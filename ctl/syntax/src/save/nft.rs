//! The tables of nftables and of ClassBench.

use tsfw_common::diagnostic::Result;
use tsfw_common::escape::printable;
use tsfw_image::{ChainInfo, SetInfo, Store};
use tsfw_model::{Base, ChainId, Field, Syntax};
use tsfw_nft::print::{self, ElementPrinter};

use super::saver::{unprintable, Saver};

impl<S: Store> Saver<'_, S> {
    pub(super) fn nftables(&mut self) -> Result<Vec<String>> {
        let mut lines = Vec::new();
        for (id, table) in self.catalog.tables.iter().enumerate() {
            let (sets, chains) = (self.sets(id), self.chains(id));
            if table.syntax == Syntax::Iptables || sets.is_empty() && chains.is_empty() {
                continue;
            }
            // So that no element that is added later outlives loading this.
            lines.extend(lines.is_empty().then(|| "flush ruleset".into()));
            lines.extend([
                String::new(),
                format!("table {} {} {{", table.family.name(), table.name),
            ]);
            sets.into_iter().try_for_each(|set| self.nft_set(set, &mut lines))?;
            chains.into_iter().try_for_each(|(id, chain)| self.nft_chain(id, chain, &mut lines))?;
            lines.push("}".into());
        }
        Ok(lines)
    }

    fn nft_set(&mut self, set: &SetInfo, lines: &mut Vec<String>) -> Result<()> {
        lines.push(format!("  {} {} {{", if set.is_map { "map" } else { "set" }, set.name));
        lines.push(format!("    {}", set.declaration));
        let (printer, elements) = (ElementPrinter::new(self.catalog, set)?, self.elements(set)?);
        lines.extend(elements.first().map(|_| "    elements = {".into()));
        for element in &elements {
            let name = set.key.contains(&Field::Iif).then(|| printer.key(element));
            if name.is_some_and(|name| printable(&name) != name) {
                return Err(unprintable(&element.origin));
            }
            lines.push(format!("      {},", printer.element(element)));
        }
        lines.extend(elements.first().map(|_| "    }".into()));
        lines.push("  }".into());
        Ok(())
    }

    fn nft_chain(&mut self, id: ChainId, chain: &ChainInfo, lines: &mut Vec<String>) -> Result<()> {
        lines.push(format!("  chain {} {{", chain.name));
        lines.extend(chain.base.map(|base| format!("    {}", print::base(Base::from(base)))));
        for (syntax, rule) in self.rules(id)? {
            let text = match syntax {
                Syntax::ClassBench => {
                    print::classbench(&self.reader.rule(id, &rule.origin, &rule.text)?)
                }
                _ => rule.text.into(),
            };
            lines.push(format!("    {text}"));
        }
        lines.push("  }".into());
        Ok(())
    }
}
