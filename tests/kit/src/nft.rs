//! Small pieces of nftables text.

/// A file with one base chain, `inet t c`, for both families. Its `rules` start on line 4.
pub fn chain(hook: &str, policy: &str, rules: &str) -> String {
    format!("table inet t {{\n  chain c {{\n    type filter hook {hook} priority 0; policy {policy};\n{rules}\n  }}\n}}\n")
}

/// A table with an empty base chain at the input hook for each of `priorities`.
pub fn base_chains(priorities: impl IntoIterator<Item = i32>) -> String {
    let chain =
        |(n, priority)| format!("chain c{n} {{ type filter hook input priority {priority}; }}\n");
    format!("table ip crowd {{\n{}}}\n", String::from_iter((0..).zip(priorities).map(chain)))
}
