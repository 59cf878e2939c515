//! What a table of nftables declares besides chains and sets.

use serde::{Deserialize, Serialize};

use super::TableId;

/// A named counter, limit, quota or the like.
///
/// Rules carry what it means for them. It is kept so that their text can be read again, and saved.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub table: TableId,
    /// The keyword that declares it.
    pub kind: String,
    pub name: String,
    /// What is in its braces, on one line. Only the reader of nftables looks into it.
    pub declaration: String,
}
