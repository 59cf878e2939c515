//! Prints results as Markdown tables, a row at a time.

use std::fmt::Display;

pub struct Table {
    widths: Vec<usize>,
}

impl Table {
    pub fn new(title: &str, columns: &[&str]) -> Self {
        println!("\n{title}\n");
        let width = |(index, name): (usize, &&str)| name.len().max(if index == 0 { 26 } else { 7 });
        let table = Self { widths: columns.iter().enumerate().map(width).collect() };
        table.row(columns[0], &columns[1..]);
        let rules = table.widths[1..].iter().map(|width| format!("{}:", "-".repeat(width - 1)));
        table.row("-".repeat(table.widths[0]), rules);
        table
    }

    pub fn row(&self, name: impl Display, cells: impl IntoIterator<Item = impl Display>) {
        print!("| {:<1$} |", name.to_string(), self.widths[0]);
        for (cell, &width) in cells.into_iter().zip(&self.widths[1..]) {
            print!(" {:>width$} |", cell.to_string());
        }
        println!();
    }
}

/// `value` to three figures or as a whole number; a dash if it was not measured.
pub fn figure(value: f64) -> String {
    match value.abs() {
        size if size.is_nan() => "-".into(),
        100.0.. => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

/// The geometric mean of each column, over the rows that have a figure there.
pub fn geometric_means<const N: usize>(rows: &[[f64; N]]) -> [f64; N] {
    std::array::from_fn(|column| {
        let logs = rows.iter().map(|row| row[column].ln()).filter(|log| !log.is_nan());
        (logs.clone().sum::<f64>() / logs.count() as f64).exp()
    })
}
