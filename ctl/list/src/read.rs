//! Reads a file or an archive as one list.

use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_input::source::{Contents, Source, MAX_ENTRIES};

use crate::entries::Entries;
use crate::list::{too_many_entries, List};
use crate::options::ListOptions;
use crate::{archive, shape};

impl List {
    /// Reads a file, or the lists in an archive.
    pub fn read(
        contents: Contents,
        options: ListOptions<'_>,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Self> {
        let name = contents.name.clone();
        let mut list = Self::default();
        for source in archive::lists(contents, options.picks, warnings)? {
            list.append(Self::read_text(&source, options, warnings)?);
            if list.len() > MAX_ENTRIES {
                return Err(too_many_entries(&name));
            }
        }
        options.picks.refuse_unused(&name)?;
        Ok(list)
    }

    pub(crate) fn read_text(
        source: &Source,
        options: ListOptions<'_>,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Self> {
        source.refuse_web_page()?;
        source.refuse_over(MAX_ENTRIES, "entries")?;
        let mut entries = Entries::new(source, options);
        shape::read(source, &mut entries)?;
        entries.finish(warnings)
    }
}
