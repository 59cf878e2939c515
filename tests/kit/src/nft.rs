//! Small pieces of nftables text.

/// A file with one base chain, `inet t c`, for both families. Its `rules` start on line 4.
pub fn chain(hook: &str, policy: &str, rules: &str) -> String {
    format!("table inet t {{\nchain c {{\ntype filter hook {hook} priority 0; policy {policy};\n{rules}\n}}\n}}\n")
}
