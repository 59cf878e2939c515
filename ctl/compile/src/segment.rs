//! Packs sections into a segment.

use tsfw_classify::tables::append;
use tsfw_common::diagnostic::{Diagnostic, Result};
use tsfw_datapath::segment::{self, Header, MAX_SIZE, VERSION};
use tsfw_datapath::wire::{Record, Span};
use tsfw_image::Notes;

/// A segment under construction. Its header, of type `H`, is written last.
pub struct Writer<H> {
    bytes: Vec<u8>,
    header: std::marker::PhantomData<H>,
}

impl<H: Record> Writer<H> {
    /// Goes on from `bytes`, which leave room for the header.
    pub fn resume(bytes: Vec<u8>) -> Self {
        Self { bytes, header: std::marker::PhantomData }
    }

    /// Writes `records` into the room that was left at `offset`.
    pub fn fill<T: Record>(&mut self, offset: usize, records: impl IntoIterator<Item = T>) {
        let mut encoded = Vec::new();
        append(&mut encoded, records);
        self.bytes[offset..][..encoded.len()].copy_from_slice(&encoded);
    }

    /// Adds a section of records.
    pub fn records<T: Record>(&mut self, records: impl IntoIterator<Item = T>) -> Span {
        append(&mut self.bytes, records)
    }

    /// Adds a section that is already encoded.
    pub fn section(&mut self, bytes: &[u8]) -> Span {
        let offset = self.bytes.len() as u32;
        self.bytes.extend_from_slice(bytes);
        Span { offset, len: bytes.len() as u32 }
    }

    /// Adds the notes, then the header that `header` makes from the common one.
    pub fn finish(
        mut self,
        kind: u16,
        notes: &[u8],
        header: impl FnOnce(Header) -> H,
    ) -> Result<Vec<u8>> {
        let notes = self.section(notes);
        if self.bytes.len() > MAX_SIZE {
            let message = format!("a chain or set takes over {} MiB once compiled", MAX_SIZE >> 20);
            return Err(Diagnostic::new(message));
        }
        self.fill(0, [header(Header { version: VERSION, kind, notes })]);
        Ok(self.bytes)
    }
}

/// A segment that the kernel only keeps.
pub fn notes_only(notes: &impl Notes) -> Result<Vec<u8>> {
    Writer::resume(vec![0; Header::SIZE]).finish(segment::NOTES, &notes.to_bytes(), |header| header)
}
