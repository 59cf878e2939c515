//! What `ct` names.

use tsfw_model::Field;

use super::row::Header::Any;
use super::row::{row, Selector};
use crate::types::*;

pub const ROWS: &[Selector] = &[
    row("ct state", Field::CtState, CT_STATE, Any),
    row("ct status", Field::CtStatus, CT_STATUS, Any),
    row("ct mark", Field::CtMark, MARK, Any),
];
