//! Address lists, as feeds publish them.
//!
//! `shape` works out once what kind of file a list is, and hands it to the reader for that
//! kind. Most kinds are rows and columns, whose meaning `survey` finds from all the rows.
//! Every reader gives what it finds to `entries`. Where a file can be read in two ways
//! it is refused, and the user makes a [`Pick`]. `table` puts lists into a ruleset.
//!
//! This crate is a part of `tsctl`. Its interface is not promised, and may change in any release.

mod archive;
mod cautions;
mod cells;
mod columns;
mod entries;
mod evidence;
mod feeds;
mod flatten;
mod json;
mod pick;
mod sets;
mod shape;
mod sheet;
mod spelling;
mod survey;
mod table;
#[cfg(test)]
mod tests;
mod words;

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_input::source::{Contents, Source, MAX_ENTRIES};
use tsfw_model::{Element, Family};

use self::entries::Entries;
pub use self::pick::{Pick, Picks};
pub use self::table::{add_blocklist, fill_set, looked_up, Blocklists, TABLE as BLOCKLIST};

/// What a list may get away with.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Tolerance {
    /// Skip the lines of a list that cannot be read, and count them
    #[arg(long)]
    pub skip_invalid: bool,

    /// Accept a list that has no entries
    #[arg(long)]
    pub allow_empty: bool,
}

/// What a list is for. In a blocklist a row that says `allow` is an exception, and the reverse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Block,
    Allow,
    /// It fills a set, which rules may use either way.
    Set,
}

/// What the command line says about one list.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub purpose: Purpose,
    pub tolerance: Tolerance,
    pub picks: &'a Picks,
}

/// The entries of some lists, by [`Family`].
#[derive(Default)]
pub struct List([Vec<Element>; 2]);

impl List {
    /// Reads a file, or the lists in an archive.
    pub fn read(
        contents: Contents,
        terms: Terms<'_>,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Self> {
        let name = contents.name.clone();
        let mut list = Self::default();
        for source in archive::lists(contents, terms.picks, warnings)? {
            list.append(Self::read_text(&source, terms, warnings)?);
            if list.len() > MAX_ENTRIES {
                return Err(too_many_entries(&name));
            }
        }
        terms.picks.refuse_unused(&name)?;
        Ok(list)
    }

    fn read_text(
        source: &Source,
        terms: Terms<'_>,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Self> {
        source.refuse_web_page()?;
        source.refuse_over(MAX_ENTRIES, "entries")?;
        let mut entries = Entries::new(source, terms);
        shape::read(source, &mut entries)?;
        entries.finish(warnings)
    }

    pub fn append(&mut self, other: Self) {
        for (own, more) in self.0.iter_mut().zip(other.0) {
            if own.is_empty() {
                *own = more;
            } else {
                own.extend(more);
            }
        }
    }

    fn of(&self, family: Family) -> &[Element] {
        &self.0[family as usize]
    }

    fn len(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }
}

fn too_many_entries(file: &str) -> Diagnostic {
    Diagnostic::new(format!("{file} has more than {MAX_ENTRIES} entries"))
}
