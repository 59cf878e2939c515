//! The type of a set.

use std::time::Duration;

use tsfw_model::SetOptions;

use super::selector::Selector;
use super::types::Type;

/// What the elements of a set look like.
#[derive(Clone, Default)]
pub struct Shape {
    pub key: Vec<Type>,
    pub is_map: bool,
    /// Whether elements may expire.
    pub expires: bool,
    /// How long those last that do not say.
    pub timeout: Option<Duration>,
}

impl Shape {
    /// The shape of a set that is written out after `selectors`.
    pub fn anonymous(selectors: &[&Selector], is_map: bool) -> Self {
        Self {
            key: selectors.iter().map(|selector| selector.ty).collect(),
            is_map,
            ..Self::default()
        }
    }

    /// What it says besides the key.
    pub fn options(&self) -> SetOptions {
        SetOptions { is_map: self.is_map, expires: self.expires, timeout: self.timeout }
    }

    /// Its `type` in a declaration.
    pub fn type_name(&self) -> String {
        let key: Vec<_> = self.key.iter().map(|ty| ty.name).collect();
        key.join(" . ") + if self.is_map { " : verdict" } else { "" }
    }
}
