//! Writes the steps that keep state, log, or search the payload.

use tsfw_common::diagnostic::Result;
use tsfw_common::escape::printable;
use tsfw_datapath::action::{self, MAX_PREFIX};
use tsfw_datapath::limit::Rate;
use tsfw_datapath::recent::{self, Use, STAMPS};
use tsfw_datapath::step::Step;
use tsfw_datapath::text::{self, MAX_PATTERN};
use tsfw_model::{Family, Limit, Log, LogTarget, Recent, Text};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Steps;

/// The packets in a bucket whose rule names no burst.
const DEFAULT_BURST: u32 = 5;

impl Steps<'_> {
    pub(super) fn limit(&mut self, limit: &Limit, name: Option<&str>) -> Result<Step> {
        let rate = self.rate(limit)?;
        let (bucket, rate) = (self.cell(name.map(|name| ("limit", name))), self.records([rate]));
        Ok(Step::Limit(action::Limit { over: limit.over, bytes: limit.bytes, bucket, rate }))
    }

    pub(super) fn rate(&self, limit: &Limit) -> Result<Rate> {
        if limit.rate == 0 || limit.period.is_zero() {
            return Err(self.refuse("the limit's rate is zero or too high"));
        }
        rate(limit).ok_or_else(|| self.refuse("the limit's rate or burst is too high"))
    }

    pub(super) fn recent(&mut self, recent: &Recent) -> Result<Step> {
        let Recent { ref name, family, mask, query } = *recent;
        if usize::from(query.hits) > STAMPS {
            return Err(self.refuse(&format!("a hitcount over {STAMPS} is not supported")));
        }
        let mask = if family == Family::V4 { mask << 96 } else { mask };
        let details = Use { query, mask_high: (mask >> 64) as u64, mask_low: mask as u64 };
        let table = xxh3_64_with_seed(name.as_bytes(), family as u64);
        Ok(Step::Recent(recent::Recent { table, details: self.records([details]) }))
    }

    pub(super) fn log(&mut self, log: &Log) -> Result<Step> {
        if log.prefix.len() > MAX_PREFIX {
            return Err(self.refuse(&format!("the log prefix is longer than {MAX_PREFIX} bytes")));
        }
        let prefix = printable(&log.prefix);
        let prefix = self.store(prefix[..prefix.floor_char_boundary(MAX_PREFIX)].into());
        let plain = action::Log { prefix, ..Default::default() };
        Ok(Step::Log(match log.to {
            LogTarget::Syslog { level, flags } => action::Log { level, flags, ..plain },
            LogTarget::Group { group, snap_len, threshold } => action::Log {
                to_group: true,
                group,
                threshold,
                snaps: snap_len.is_some(),
                snap_len: snap_len.unwrap_or(0),
                ..plain
            },
        }))
    }

    pub(super) fn text(&mut self, text: &Text, negated: bool) -> Result<Step> {
        let Text { ref pattern, from, to, ignore_case } = *text;
        if !(1..=MAX_PATTERN).contains(&pattern.len()) {
            return Err(self.refuse(&format!("a string must have 1 to {MAX_PATTERN} bytes")));
        }
        // Searching the pattern for itself, from its second byte on, finds its borders.
        let (mut table, mut border) = (Vec::new(), 0);
        for &byte in pattern {
            let byte = if ignore_case { text::fold(byte) } else { byte };
            border = text::advance(&table, border, byte).unwrap_or(0);
            table.extend([byte, border]);
        }
        Ok(Step::Text(text::Text { negated, ignore_case, from, to, pattern: self.store(table) }))
    }
}

/// The bucket that nftables makes for `limit`, rounded as it rounds.
fn rate(limit: &Limit) -> Option<Rate> {
    let (amount, period) = (limit.rate, u64::try_from(limit.period.as_nanos()).ok()?);
    let capacity = match (limit.bytes, limit.burst) {
        (true, burst) => period.checked_mul(amount.checked_add(burst.into())?)? / amount,
        (false, 0) => (period / amount).checked_mul(DEFAULT_BURST.into())?,
        (false, burst) => (period / amount).checked_mul(burst.into())?,
    };
    Some(Rate { amount, period, capacity })
}
