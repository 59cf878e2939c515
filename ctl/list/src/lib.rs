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
mod list;
mod options;
mod pick;
mod plain;
mod read;
mod sets;
mod shape;
mod sheet;
mod spelling;
mod survey;
mod table;
#[cfg(test)]
mod tests;
mod titles;
mod words;

pub use self::list::List;
pub use self::options::{ListOptions, Purpose, Tolerance};
pub use self::pick::{Pick, Picks};
pub use self::table::{add_blocklist, fill_set, looked_up, Blocklists, TABLE as BLOCKLIST};
