//! Numbers as people write them.

/// `count` with its `noun`, in the plural if need be.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
