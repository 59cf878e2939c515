//! The host names in a statement, and the addresses that stand for them from then on.

use std::cell::RefCell;
use std::net::IpAddr;

use rustc_hash::FxHashMap;
use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_input::reading::RuleOptions;
use tsfw_input::source::quoted;
use tsfw_model::Family;

use super::lexer::{spell, Token};

/// Looks names up as the options allow, and remembers the results.
#[derive(Default)]
pub struct Hosts {
    options: RuleOptions,
    /// By the place of the name in memory, since the same word may be something else elsewhere.
    found: RefCell<FxHashMap<usize, IpAddr>>,
    notes: RefCell<Vec<Diagnostic>>,
}

impl Hosts {
    pub fn new(options: RuleOptions) -> Self {
        Self { options, ..Self::default() }
    }

    /// The address of the host `name`, which is the token `at`. As for `nft`, it must have one only.
    pub fn address(&self, at: Token<'_>, name: &str, family: Family) -> Result<IpAddr> {
        let notes = &mut self.notes.borrow_mut();
        let [address] = self.options.addresses_of(name, family, &at.origin(), notes)?[..] else {
            let error = at.error(format!("{} has several addresses", quoted(name)));
            return Err(error.help("write those that are meant, in braces"));
        };
        self.found.borrow_mut().insert(at.text.as_ptr().addr(), address);
        Ok(address)
    }

    /// `tokens` as one line with addresses for names, if there were any names.
    pub fn respell(&self, tokens: &[Token<'_>]) -> Option<String> {
        let found = self.found.borrow();
        let address = |index: usize| {
            let address = found.get(&tokens[index].text.as_ptr().addr())?;
            let has_colon = tokens.get(index + 1).is_some_and(|next| next.text == ":");
            Some(if address.is_ipv6() && has_colon {
                format!("[{address}]")
            } else {
                address.to_string()
            })
        };
        (!found.is_empty()).then(|| {
            let addresses = Vec::from_iter((0..tokens.len()).map(address));
            let replaced = tokens.iter().zip(&addresses).map(|(&token, address)| Token {
                text: address.as_deref().unwrap_or(token.text),
                ..token
            });
            spell(&Vec::from_iter(replaced))
        })
    }

    /// What each name resolved to.
    pub fn notes(&self) -> Vec<Diagnostic> {
        self.notes.take()
    }
}
