//! Turns JSON into tables, one for each place in the document.
//!
//! In `{"prefixes": [{"ip": "192.0.2.0", "length": 24}]}` the table is `prefixes`, its titles
//! are `ip` and `length`, and it has one row. A plain value in an array is a row of one cell.

use std::borrow::Cow;
use std::fmt;

use indexmap::{IndexMap, IndexSet};
use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use tsfw_input::source::MAX_ENTRIES;

use crate::{columns, spelling, words};

/// The most tables in a document.
const MAX_TABLES: usize = 100_000;

/// The longest path to a table, in bytes.
const MAX_PATH: usize = 1024;

/// The rows at one place.
#[derive(Default)]
pub struct Table<'a> {
    /// Empty unless the rows are objects.
    pub titles: IndexSet<String>,
    /// The cells of all rows, each with its column.
    pub cells: Vec<(usize, Cow<'a, str>)>,
    /// For each row, its line and where its cells end.
    pub rows: Vec<(u32, usize)>,
    pub has_addresses: bool,
}

/// Where a table is.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Place {
    /// The keys that lead to it, joined by dots.
    pub path: String,
    pub kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Plain values, or arrays of them.
    Values,
    /// Objects in an array, or one after the other.
    Records,
    /// An object on its own, such as the one around the whole document.
    Single,
}

pub type Tables<'a> = IndexMap<Place, Table<'a>>;

/// The tables in `text`, which starts on line `first_line` and may hold several documents.
pub fn tables(text: &str, first_line: u32) -> serde_json::Result<Tables<'_>> {
    let mut stream = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    let documents = stream.try_fold(0, |count, document| document.map(|_| count + 1))?;
    let mut state = State { text, seen: 0, line: first_line, cells: 0, tables: Tables::default() };
    let mut deserializer = serde_json::Deserializer::from_str(text);
    for _ in 0..documents {
        let around = if documents > 1 { Around::Array } else { Around::Object };
        Walk { state: &mut state, path: "", around, row: None }.deserialize(&mut deserializer)?;
    }
    Ok(state.tables)
}

struct State<'a> {
    text: &'a str,
    /// How far into the text the lines have been counted, and the line there.
    seen: usize,
    line: u32,
    cells: usize,
    tables: Tables<'a>,
}

/// A value that is neither an array nor an object.
struct Cell<'a> {
    title: String,
    text: Cow<'a, str>,
    line: u32,
}

impl Cell<'_> {
    fn is_address(&self) -> bool {
        spelling::network(&self.text).is_some()
    }
}

impl<'a> State<'a> {
    /// Counts the lines up to `string`, a slice of the text.
    fn reach(&mut self, string: &str) {
        let at = string.as_ptr().addr() - self.text.as_ptr().addr();
        let passed = &self.text.as_bytes()[self.seen..at];
        self.line += memchr::memchr_iter(b'\n', passed).count() as u32;
        self.seen = at;
    }

    fn add_row<E: de::Error>(
        &mut self,
        path: &str,
        kind: Kind,
        cells: Vec<Cell<'a>>,
    ) -> Result<(), E> {
        let address = cells.iter().find(|cell| cell.is_address());
        let Some(line) = address.or(cells.first()).map(|cell| cell.line) else { return Ok(()) };
        let table = self.tables.entry(Place { path: path.into(), kind }).or_default();
        table.has_addresses |= address.is_some();
        for (position, cell) in cells.into_iter().enumerate() {
            let column = match table.titles.get_index_of(&cell.title) {
                _ if kind == Kind::Values => position,
                Some(known) => known,
                None if table.titles.len() < columns::MAX => table.titles.insert_full(cell.title).0,
                None if cell.is_address() => {
                    return Err(too_many(columns::MAX, "keys in a record"))
                }
                None => continue,
            };
            table.cells.push((column, cell.text));
        }
        table.rows.push((line, table.cells.len()));
        match self.tables.len() {
            ..=MAX_TABLES => Ok(()),
            _ => Err(too_many(MAX_TABLES, "different keys")),
        }
    }
}

fn too_many<E: de::Error>(most: usize, things: &str) -> E {
    E::custom(format_args!("it has more than {most} {things}"))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Around {
    Object,
    /// An object whose keys are addresses or serial numbers.
    Keys,
    Array,
}

/// Goes through one value. It yields the value if that is a plain one.
struct Walk<'s, 'a> {
    state: &'s mut State<'a>,
    path: &'s str,
    around: Around,
    /// The record that the value is part of: the length of its path, and its cells so far.
    row: Option<(usize, &'s mut Vec<Cell<'a>>)>,
}

impl<'a> Walk<'_, 'a> {
    fn cell<E: de::Error>(self, text: Cow<'a, str>) -> Result<Option<Cell<'a>>, E> {
        self.state.cells += 1;
        if self.state.cells > MAX_ENTRIES {
            return Err(too_many(MAX_ENTRIES, "values"));
        }
        Ok(Some(Cell { title: String::new(), text, line: self.state.line }))
    }
}

impl<'a> DeserializeSeed<'a> for Walk<'_, 'a> {
    type Value = Option<Cell<'a>>;

    fn deserialize<D: de::Deserializer<'a>>(self, from: D) -> Result<Self::Value, D::Error> {
        from.deserialize_any(self)
    }
}

impl<'a> Visitor<'a> for Walk<'_, 'a> {
    type Value = Option<Cell<'a>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_borrowed_str<E: de::Error>(self, text: &'a str) -> Result<Self::Value, E> {
        self.state.reach(text);
        self.cell(text.trim_ascii().into())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        self.cell(text.trim_ascii().to_owned().into())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Self::Value, E> {
        self.cell(number.to_string().into())
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Self::Value, E> {
        self.cell(number.to_string().into())
    }

    /// A number too large for an integer has lost digits, so it must not pass for an address.
    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Self::Value, E> {
        let is_small = number.abs() < 1e15;
        self.cell(if is_small { number.to_string() } else { format!("{number:e}") }.into())
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Self::Value, E> {
        self.cell(if value { "true" } else { "false" }.into())
    }

    fn visit_unit<E: de::Error>(self) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        let Self { state, path, around, .. } = self;
        // An array in an array is a row, such as `["192.0.2.0", 24]`.
        let mut row = Vec::new();
        while let Some(item) =
            items.next_element_seed(Walk { state, path, around: Around::Array, row: None })?
        {
            row.extend(item);
            if around != Around::Array {
                state.add_row(path, Kind::Values, std::mem::take(&mut row))?;
            }
        }
        state.add_row(path, Kind::Values, row).map(|()| None)
    }

    fn visit_map<A: MapAccess<'a>>(self, mut members: A) -> Result<Self::Value, A::Error> {
        let Self { state, path, around, row } = self;
        let in_record = row.is_some() || around != Around::Object;
        let mut own = Vec::new();
        // The members of an object inside a record are further cells of that record.
        let (base, cells) = row.unwrap_or((path.len(), &mut own));
        while let Some(Some(key)) =
            members.next_key_seed(Walk { state, path, around, row: None })?
        {
            // Where keys are addresses or serial numbers, their values are all of one kind.
            let is_serial = key.is_address() || key.text.bytes().all(|byte| byte.is_ascii_digit());
            let name = if is_serial { "*" } else { &key.text };
            let inner = if path.is_empty() { name.into() } else { format!("{path}.{name}") };
            if inner.len() > MAX_PATH {
                return Err(too_many(MAX_PATH, "bytes in the keys that lead to a value"));
            }
            let around = if is_serial { Around::Keys } else { Around::Object };
            let row = (in_record && !is_serial).then_some((base, &mut *cells));
            let value = members.next_value_seed(Walk { state, path: &inner, around, row })?;
            if key.is_address() {
                state.add_row(path, Kind::Values, [key].into_iter().chain(value).collect())?;
            } else if is_serial {
                state.add_row(&inner, Kind::Values, value.into_iter().collect())?;
            } else if !words::names_a_version(&key.text) {
                let title = inner[base..].trim_start_matches('.').into();
                cells.extend(value.map(|value| Cell { title, ..value }));
            }
        }
        if !in_record && own.iter().filter(|cell| cell.is_address()).count() > 2 {
            // This is no record, but a list whose entries have names.
            for cell in own.into_iter().filter(Cell::is_address) {
                let group = if words::names_friends(&cell.title) { &cell.title } else { "*" };
                let path = format!("{path}.{group}");
                state.add_row(path.trim_start_matches('.'), Kind::Values, vec![cell])?;
            }
            return Ok(None);
        }
        let kind = if in_record { Kind::Records } else { Kind::Single };
        state.add_row(path, kind, own).map(|()| None)
    }
}
