//! The titles of the columns of a table.

#[derive(Default)]
pub struct Titles<'a> {
    pub names: Vec<&'a str>,
    /// False if they are from a comment, which may only look like titles.
    pub are_certain: bool,
}

impl Titles<'_> {
    pub fn of(&self, column: usize) -> &str {
        self.names.get(column).copied().unwrap_or("")
    }

    /// What `--pick` and messages call a column.
    pub fn label(&self, column: usize) -> String {
        let title = self.of(column);
        let is_plain = title.starts_with(char::is_alphabetic)
            && title.chars().all(|c| c.is_alphanumeric() || "_.".contains(c))
            && self.names.iter().filter(|other| other.eq_ignore_ascii_case(title)).count() == 1;
        if is_plain && self.are_certain {
            title.into()
        } else {
            (column + 1).to_string()
        }
    }
}
