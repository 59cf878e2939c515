//! What `fib` and `rt` ask the routing tables.

use tsfw_model::{Field, Property};

use super::row::Header::Any;
use super::row::{asked, row, Selector};
use crate::types::*;

pub const ROWS: &[Selector] = &[
    row("fib saddr type", Field::SaddrType, FIB_ADDRTYPE, Any),
    row("fib daddr type", Field::DaddrType, FIB_ADDRTYPE, Any),
    asked("rt mtu", Property::PathMss, 0),
];
