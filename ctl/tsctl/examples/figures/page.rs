//! The generated parts of the page.

use tsfw_kit::files;

/// Replaces what stands between the markers of the section `name`.
pub fn replace(name: &str, markdown: &str) {
    let path = files::root().join("docs/engines.md");
    let page = std::fs::read_to_string(&path).unwrap();
    let (start, end) = (format!("<!-- make figures: {name} -->\n"), "<!-- end -->");
    let (before, rest) = page.split_once(&start).expect("the page has every section");
    let (_, after) = rest.split_once(end).expect("every section has an end");
    std::fs::write(path, format!("{before}{start}{markdown}{end}{after}")).unwrap();
}

/// A table whose columns are headed as in `A | B | C`, and whose rows are written likewise.
pub fn table(head: &str, rows: impl IntoIterator<Item = String>) -> String {
    let rule = "|---".to_owned() + &"|--:".repeat(head.matches('|').count());
    let rows: String = rows.into_iter().map(|row| format!("| {row} |\n")).collect();
    format!("| {head} |\n{rule}|\n{rows}")
}

/// A count with commas.
pub fn count(number: usize) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

pub fn megabytes(bytes: usize) -> String {
    format!("{:.1}", bytes as f64 / 1e6)
}
