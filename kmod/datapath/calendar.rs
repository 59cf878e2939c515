// SPDX-License-Identifier: MIT OR GPL-2.0

//! The [properties](Property) that follow from the time alone.

use super::property::{Property, Question};

const NANOSECONDS_PER_SECOND: u64 = 1_000_000_000;
const SECONDS_PER_DAY: u64 = 86_400;

/// The answer at `now`, in nanoseconds since 1970, if the kernel's time zone is so many
/// minutes west of Greenwich. `None` if the question is not about the time.
pub fn answer(question: Question, now: u64, minutes_west: i32) -> Option<u64> {
    let mut behind = 0i64;
    if question.has(Question::KERNEL_ZONE) {
        behind = i64::from(minutes_west).saturating_mul(60);
    }
    if question.has(Question::YESTERDAY) {
        behind = behind.saturating_add(SECONDS_PER_DAY as i64);
    }
    let now = now.saturating_add_signed(behind.saturating_mul(-1_000_000_000));
    let seconds = now / NANOSECONDS_PER_SECOND;
    let days = seconds / SECONDS_PER_DAY;
    match question.property {
        Property::Time => Some(now),
        Property::TimeOfDay => Some(seconds % SECONDS_PER_DAY),
        // 1970 began on a Thursday.
        Property::Weekday => Some(days.wrapping_add(4) % 7),
        Property::Monthday => Some(monthday(days)),
        _ => None,
    }
}

/// The day of the month, so many `days` after 1 January 1970.
///
/// Years are counted from 1 March, so that a leap day comes last. Four centuries, four years
/// and five months then each have a fixed length, which is divided evenly among their parts.
fn monthday(days: u64) -> u64 {
    const DAYS_BEFORE_1970: u64 = 719_468;
    let in_century = (days.wrapping_add(DAYS_BEFORE_1970) << 2 | 3) % 146_097 / 4;
    let in_year = (in_century << 2 | 3) % 1461 / 4;
    (in_year.wrapping_mul(5).wrapping_add(2) % 153 / 5).wrapping_add(1)
}
