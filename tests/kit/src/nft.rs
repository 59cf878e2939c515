//! Small pieces of nftables text.

/// A file with one base chain, `inet t c`, for both families. Its `rules` start on line 4.
pub fn chain(hook: &str, policy: &str, rules: &str) -> String {
    format!("table inet t {{\n  chain c {{\n    type filter hook {hook} priority 0; policy {policy};\n{rules}\n  }}\n}}\n")
}
