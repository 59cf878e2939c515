// SPDX-License-Identifier: GPL-2.0

//! The netlink commands that list and remove the elements of a [dynamic set](crate::dynamic).

use crate::datapath::dynamic::SetKey;
use crate::dynamic::{DynamicSet, Element, MAX_BUCKET};
use crate::refusal::Refusal;
use crate::sys::genl::Request;
use crate::sys::{c, mem, sched};

const CHUNK: usize = c::TSFW_CHUNK as usize;
const RECORD: usize = size_of::<c::tsfw_element>();

/// Replies with the elements of as many buckets as are sure to fit a chunk.
pub(crate) fn list(set: &DynamicSet, request: &Request<'_>) -> Result<(), Refusal> {
    let mut number = request.u32(c::TSFW_A_OFFSET).unwrap_or(0) as usize;
    let mut records = mem::filled(CHUNK / RECORD, || [0; RECORD])?;
    let (mut len, now) = (0, sched::monotonic_ns());
    while number < set.buckets && len + MAX_BUCKET <= records.len() {
        set.list(number, now, |element| {
            records[len] = record(element, now);
            len += 1;
        });
        number += 1;
        sched::pace(number);
    }
    let mut reply = request.reply(len * RECORD)?;
    reply.bytes(c::TSFW_A_DATA, len * RECORD)?.copy_from_slice(records[..len].as_flattened());
    if number < set.buckets {
        reply.u32(c::TSFW_A_OFFSET, number as u32)?;
    }
    Ok(reply.send()?)
}

/// `element` as a `struct tsfw_element`.
fn record(element: &Element, now: u64) -> [u8; RECORD] {
    let left = if element.expires == u64::MAX { u64::MAX } else { element.expires - now };
    let numbers = [left, element.packets, element.bytes].map(u64::to_le_bytes);
    let mut record = [0; RECORD];
    let (key, rest) = record.split_at_mut(size_of::<SetKey>());
    key.copy_from_slice(element.key.to_bytes().as_flattened());
    rest.copy_from_slice(numbers.as_flattened());
    record
}

pub(crate) fn forget(set: &DynamicSet, request: &Request<'_>) -> Result<(), Refusal> {
    // Allocated first: a change that has happened must not be reported as failed.
    let mut reply = request.reply(0)?;
    let removed = match request.bytes(c::TSFW_A_DATA) {
        Some(mut bytes) => {
            let key = SetKey::take(&mut bytes).ok_or(Refusal::invalid("a key is cut short"))?;
            set.forget(set.bucket_of(&key), Some(&key))
        }
        None => {
            let buckets = (0..set.buckets).inspect(|&number| sched::pace(number));
            buckets.fold(0u32, |sum, number| sum.saturating_add(set.forget(number, None)))
        }
    };
    reply.u32(c::TSFW_A_SIZE, removed)?;
    Ok(reply.send()?)
}
