// SPDX-License-Identifier: MIT OR GPL-2.0

//! The checks on the operations of a chain's programs.
//!
//! A program that takes more off its stack than it has put there passes. It drops its packets.

use super::super::chain::Chain;
use super::super::change::Nat;
use super::super::dynamic::Request;
use super::super::key::{Lane, MAX_LANES};
use super::super::program::{Cell, HashInput, Operation, MAX_STACK};
use super::super::wire::{Array, Record, Span};
use super::basics::{each, ensure, lane, Flaw, TRUNCATED};
use super::nodes::Nodes;

pub(super) fn operation(
    chain: Chain<'_>,
    nodes: &Nodes<'_>,
    operation: Operation,
) -> Result<(), Flaw> {
    match operation {
        Operation::Key(lanes) => {
            each(nodes.pace, Some(records::<Lane>(chain, lanes, MAX_LANES)?), TRUNCATED, lane)
        }
        Operation::Header(field) => ensure(field.bytes().1 <= 16, "a header field is too wide"),
        Operation::Find(find) => {
            widths(chain, find.widths)?;
            nodes.root(find.root)
        }
        Operation::FindDynamic(request) | Operation::ChangeDynamic(request) => {
            let request: Request = chain.record(request).ok_or("a dynamic set is damaged")?;
            ensure(request.size != 0, "a dynamic set has no room")?;
            widths(chain, request.widths)
        }
        Operation::Hash(inputs) => records::<HashInput>(chain, inputs, MAX_STACK).map(drop),
        Operation::Translate(nat) => ensure(nat.flags & !Nat::FLAGS == 0, "unknown flag of NAT"),
        _ => operation.cell().map_or(Ok(()), |it| cell(chain, it)),
    }
}

fn widths(chain: Chain<'_>, span: Span) -> Result<(), Flaw> {
    let mut widths = records::<u8>(chain, span, MAX_STACK)?;
    ensure(widths.all(|bits| (1..=128).contains(&bits)), "a key has an impossible width")
}

/// The kernel makes as many cells as the highest number asks for, so that must have a bound.
pub(super) fn cell(chain: Chain<'_>, cell: Cell) -> Result<(), Flaw> {
    let steps = chain.steps().ok_or(TRUNCATED)?.size();
    let operations = chain.operations().ok_or(TRUNCATED)?.size();
    ensure(cell.number < steps.saturating_add(operations), "a limit or a quota names no state")
}

/// The records at `span` of the chain's data, of which there may be so many at `most`.
fn records<T: Record>(chain: Chain<'_>, span: Span, most: usize) -> Result<Array<'_, T>, Flaw> {
    let records = Array::new(chain.data(span).ok_or(TRUNCATED)?);
    ensure(records.size() as usize <= most, "an operation has too many operands")?;
    Ok(records)
}
