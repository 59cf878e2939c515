//! The result of one check.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    /// It does not keep the module from running on this kernel.
    Warning,
    Lacking,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub status: Status,
    pub text: String,
    pub help: Option<String>,
}

impl Finding {
    pub fn ok(check: &'static str, text: impl Into<String>) -> Self {
        Self { check, status: Status::Ok, text: text.into(), help: None }
    }

    pub fn lacking(check: &'static str, text: impl Into<String>, help: impl Into<String>) -> Self {
        Self { check, status: Status::Lacking, text: text.into(), help: Some(help.into()) }
    }

    /// Makes a lack a warning, if `harmless`.
    pub fn excused(mut self, harmless: bool) -> Self {
        if harmless && self.status == Status::Lacking {
            self.status = Status::Warning;
        }
        self
    }
}
