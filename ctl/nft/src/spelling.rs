//! The values that are neither plain numbers nor names, and how each is read and printed.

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
