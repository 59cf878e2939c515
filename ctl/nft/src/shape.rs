//! The type of a set.

use std::time::Duration;

use tsfw_model::{Field, Meter, SetOptions};

use super::types::Type;

/// What the elements of a set look like.
#[derive(Clone, Default)]
pub struct Shape {
    pub key: Vec<Type>,
    pub data: Data,
    /// Whether elements may expire.
    pub expires: bool,
    /// How long those last that do not say.
    pub timeout: Option<Duration>,
    /// The most elements that packets can add, if it says.
    pub size: Option<u32>,
    /// The limit that each element has for itself.
    pub meter: Option<Meter>,
    /// Whether elements may be listed with a limit of their own, as those that packets added are.
    /// They are then marked as [added](tsfw_model::Provenance::Added).
    pub lists_limits: bool,
    /// Whether some were, and have been left out.
    pub is_incomplete: bool,
    /// Whether nftables stores it in a way that packets cannot write.
    pub is_fixed: bool,
}

/// What a map has for each key.
#[derive(Clone, Default)]
pub enum Data {
    /// It is a set.
    #[default]
    None,
    Verdicts,
    /// A value of each of one or two types. Only NAT has a use for ranges.
    Values {
        types: Vec<Type>,
        has_ranges: bool,
    },
    /// The name of an object of this kind.
    Objects(&'static str),
}

impl Data {
    /// One value of type `ty`.
    pub fn single(ty: Type) -> Self {
        Self::Values { types: vec![ty], has_ranges: false }
    }

    /// A field of the type of each column.
    pub fn fields(&self) -> Vec<Field> {
        match self {
            Self::None | Self::Verdicts => Vec::new(),
            Self::Values { types, .. } => types.iter().map(|ty| ty.field).collect(),
            Self::Objects(_) => vec![Field::Mark],
        }
    }

    /// Whether a map with this data will do for a rule that has `wanted`.
    pub fn serves(&self, wanted: &Self) -> bool {
        match (self, wanted) {
            // The keys of a map serve as a set.
            (_, Self::None) | (Self::Verdicts, Self::Verdicts) => true,
            (Self::Objects(has), Self::Objects(needs)) => has == needs,
            (Self::Values { has_ranges, .. }, Self::Values { has_ranges: takes_ranges, .. }) => {
                self.fields() == wanted.fields() && (*takes_ranges || !has_ranges)
            }
            _ => false,
        }
    }
}

impl Shape {
    /// The shape of a set that is written out in a rule.
    pub fn anonymous(key: impl IntoIterator<Item = Type>, data: Data) -> Self {
        Self { key: key.into_iter().collect(), data, ..Self::default() }
    }

    /// The same without the data, which a deletion may leave out.
    pub fn keys_alone(&self) -> Self {
        Self { data: Data::None, ..self.clone() }
    }

    /// What it says besides the key.
    pub fn options(&self) -> SetOptions {
        let is_map = matches!(self.data, Data::Verdicts);
        SetOptions { is_map, expires: self.expires, timeout: self.timeout }
    }

    /// Its `type` in a declaration.
    pub fn type_name(&self) -> String {
        let names = |types: &[Type]| Vec::from_iter(types.iter().map(|ty| ty.name)).join(" . ");
        let key = names(&self.key);
        match &self.data {
            Data::None => key,
            Data::Verdicts => format!("{key} : verdict"),
            Data::Values { types, .. } => format!("{key} : {}", names(types)),
            Data::Objects(kind) => format!("{key} : {kind}"),
        }
    }
}
