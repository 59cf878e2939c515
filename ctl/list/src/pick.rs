//! `--pick`: the user's word on which parts of a list to read.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_input::source::quoted;

/// One `--pick [LIST=]PART,...`.
#[derive(Clone, Debug)]
pub struct Pick {
    list: Option<PathBuf>,
    parts: Vec<String>,
}

impl FromStr for Pick {
    type Err = &'static str;

    fn from_str(argument: &str) -> std::result::Result<Self, Self::Err> {
        let (list, parts) =
            argument.rsplit_once('=').map_or((None, argument), |(list, parts)| (Some(list), parts));
        let parts = Vec::from_iter(parts.split(',').map(String::from));
        if parts.iter().any(String::is_empty) {
            return Err("expected PART or LIST=PART");
        }
        Ok(Self { list: list.map(Into::into), parts })
    }
}

impl Pick {
    /// Refuses a pick unless it is clear which of the command's `lists` it is for.
    pub fn check(&self, lists: &[&PathBuf]) -> Result<()> {
        let why = match (&self.list, lists) {
            (Some(own), _) if lists.contains(&own) => return Ok(()),
            (Some(own), _) => format!("{} is not among the lists", own.display()),
            (None, []) => "no list was given".into(),
            (None, [first, others @ ..]) if others.iter().all(|other| other == first) => {
                return Ok(());
            }
            (None, _) => format!("say which list is meant: --pick LIST={}", self.parts.join(",")),
        };
        Err(Diagnostic::new(format!("--pick: {why}")))
    }
}

/// The parts that were picked of one list.
#[derive(Default)]
pub struct Picks {
    /// Each with whether the list has turned out to have it.
    parts: Vec<(String, Cell<bool>)>,
    /// What a hint must put before a part.
    prefix: String,
}

impl Picks {
    /// Those of `all` that are for the list at `path`. `is_alone`: the command has no other list.
    pub fn new(all: &[Pick], path: &Path, is_alone: bool) -> Self {
        let own = all.iter().filter(|pick| pick.list.as_ref().is_none_or(|list| list == path));
        let parts = own.flat_map(|pick| &pick.parts).map(|part| (part.clone(), Cell::new(false)));
        let prefix = if is_alone { String::new() } else { format!("{}=", path.display()) };
        Self { parts: parts.collect(), prefix }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    /// What `meaning` makes of the parts that it knows.
    pub(crate) fn resolve<T>(&self, meaning: impl Fn(&str) -> Option<T>) -> Vec<T> {
        let known = |(part, used): &(String, Cell<bool>)| meaning(part).inspect(|_| used.set(true));
        self.parts.iter().filter_map(known).collect()
    }

    /// Whether `name` was picked, as it is or by a pattern such as `*.zone`.
    pub(crate) fn names(&self, name: &str) -> bool {
        let fits = |part: &str| glob::Pattern::new(part).is_ok_and(|pattern| pattern.matches(name));
        !self.resolve(|part| (part == name || fits(part)).then_some(())).is_empty()
    }

    /// The flag that picks `part`, as it is typed into a shell.
    pub(crate) fn flag(&self, part: &str) -> String {
        let value = format!("{}{part}", self.prefix);
        if value.chars().all(|c| c.is_alphanumeric() || "-+/.,_=:".contains(c)) {
            format!("--pick {value}")
        } else {
            format!("--pick '{}'", value.replace('\'', r"'\''"))
        }
    }

    pub(crate) fn refuse_unused(&self, file: &str) -> Result<()> {
        let Some((part, _)) = self.parts.iter().find(|(_, used)| !used.get()) else {
            return Ok(());
        };
        let part = quoted(part);
        Err(Diagnostic::new(format!("--pick: {file} has no column, key, set or file {part}")))
    }
}
