//! The values that are neither plain numbers nor names, and how each is read and printed.

use tsfw_datapath::tracking::name_as_number;
use tsfw_input::clock::{self, NANOSECONDS_PER_SECOND, SECONDS_PER_DAY};
use tsfw_input::names::number;

/// How the values of one type are written.
pub struct Spelling {
    /// What a value is, for an error that expected one.
    pub description: &'static str,
    pub read: fn(&str) -> Option<u128>,
    pub print: fn(u128) -> String,
}

/// A class of traffic control: two hexadecimal numbers of sixteen bits.
pub const CLASS: Spelling = Spelling {
    description: "a class such as `1:a`, `root`, `none` or a number",
    read: |text| {
        let half = |digits| u16::from_str_radix(digits, 16).ok().map(u128::from);
        match (text, text.split_once(':')) {
            ("root", _) => Some(u32::MAX.into()),
            ("none", _) => Some(0),
            (_, Some((major, ""))) => Some(half(major)? << 16),
            (_, Some((major, minor))) => Some(half(major)? << 16 | half(minor)?),
            (_, None) => number(text),
        }
    },
    print: |class| format!("\"{:x}:{:x}\"", class >> 16, class & 0xffff),
};

/// A moment in local time, or the seconds since 1970. The kernel has nanoseconds.
pub const DATE: Spelling = Spelling {
    description: "a date such as \"2030-12-31 23:59:59\"",
    read: |text| {
        let local = || {
            let as_if_utc = clock::date(text, ' ').filter(|_| text.matches('-').count() == 2)?;
            (as_if_utc - clock::local_offset(as_if_utc)).try_into().ok()
        };
        Some(number(text).or_else(local)? * NANOSECONDS_PER_SECOND)
    },
    print: |moment| (moment / NANOSECONDS_PER_SECOND).to_string(),
};

/// A time of day. The kernel has UTC, so `nft` converts with the offset that holds as it loads.
pub const HOUR: Spelling = Spelling {
    description: "a time from \"00:00\" to \"23:59:59\"",
    read: |text| Some(shift_hour(clock::time_of_day(text)?.into(), -1)),
    print: |utc| {
        let local = shift_hour(utc, 1);
        format!("\"{:02}:{:02}:{:02}\"", local / 3600, local / 60 % 60, local % 60)
    },
};

/// Takes `seconds` since midnight from UTC to local time, or with a `sign` of -1 back.
fn shift_hour(seconds: u128, sign: i64) -> u128 {
    let offset = clock::local_offset(clock::now().as_secs() as i64);
    (seconds as i64 + sign * offset).rem_euclid(SECONDS_PER_DAY.into()) as u128
}

/// A day of the week. The start of a name will do.
pub const DAY: Spelling = Spelling {
    description: "a day from Sunday to Saturday, or from 0 to 6",
    read: |text| {
        const DAYS: [&str; 7] =
            ["sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday"];
        let start = text.to_ascii_lowercase();
        let named = DAYS.iter().position(|day| !start.is_empty() && day.starts_with(&start));
        named.map(|day| day as u128).or(number(text).filter(|&day| day < 7))
    },
    print: |day| day.to_string(),
};

/// A length of time, in seconds unless it has units. The kernel has milliseconds.
pub const DURATION: Spelling = Spelling {
    description: "a time such as `1h30m`, of up to 49 days",
    read: |text| match text.parse::<u32>() {
        Ok(seconds) => Some(u128::from(seconds) * 1000),
        Err(_) => humantime::parse_duration(text).ok().map(|time| time.as_millis()),
    },
    print: |milliseconds| format!("{milliseconds}ms"),
};

/// The name of a connection tracking helper.
pub const HELPER: Spelling = Spelling {
    description: "a helper's name, of 1 to 15 bytes and with no wildcard",
    read: |text| name_as_number(text.as_bytes()).filter(|&name| name != 0 && !text.ends_with('*')),
    print: |name| {
        format!("\"{}\"", String::from_utf8_lossy(&name.to_be_bytes()).trim_end_matches('\0'))
    },
};
