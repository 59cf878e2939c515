//! What a change must know of a set that came from ipset.

use std::time::Duration;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_image::SetInfo;
use tsfw_model::{Element, Range};

use super::ipset::MAX_TIMEOUT;

/// The options of a `create` line that bear on new entries.
pub struct IpsetOptions {
    bits: u32,
    pub netmask: Option<u32>,
    /// In seconds, where 0 is for ever. A set without one has no entries that expire.
    pub timeout: Option<u32>,
}

impl IpsetOptions {
    pub fn of(set: &SetInfo) -> Self {
        let option = |name| set.declaration.split(' ').skip_while(|&word| word != name).nth(1);
        let number = |name| option(name)?.parse().ok();
        let bits = set.key[0].bits();
        let netmask = number("netmask").filter(|&len| len <= bits);
        Self { bits, netmask, timeout: number("timeout") }
    }

    /// The addresses that an entry for `range` stands for.
    pub fn widen(&self, range: Range) -> Range {
        let prefix = |address| Range::prefix(address, self.netmask.unwrap_or(self.bits), self.bits);
        Range::new(prefix(range.low).low, prefix(range.high).high)
    }

    /// Makes `element` what ipset would store.
    pub fn admit(&self, element: &mut Element) -> Result<()> {
        element.key[0] = self.widen(element.key[0]);
        if element.expires > Some(Duration::from_secs(MAX_TIMEOUT.into())) {
            let message = format!("a timeout in an ipset is at most {MAX_TIMEOUT} seconds");
            return Err(Diagnostic::new(message).at(&element.origin));
        }
        Ok(())
    }
}
