//! Tables and lists of keys, as people save them.
//!
//! `text` undoes the encoding and the line ends, `csv` (split up by `records`) or `json_lines` finds the keys and
//! values, and [`Rows`] holds them. `list` reads keys alone. What cannot be read for sure is a [`FileError`], never a
//! guess.

mod csv;
mod json_lines;
mod list;
mod records;
mod rows;
mod text;

use epsilon_control::origin::Table;
pub use rows::Rows;

/// It quotes nothing from the file, which may hold secrets.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{file_name}, line {line}: {cause}")]
pub struct FileError {
    pub file_name: String,
    pub line: usize,
    pub cause: Cause,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error("this is a workbook, an archive or other binary data; save it as CSV or plain text in UTF-8")]
    Binary,
    #[error("there is a NUL character, so this is not plain text; save it as CSV or plain text in UTF-8")]
    Nul,
    #[error("the text is not valid {0}; save the file as UTF-8")]
    Malformed(&'static str),
    #[error("the text is not UTF-8, and its code page cannot be told for sure; save the file as UTF-8")]
    UnknownCodePage,
    #[error("the file is empty")]
    Empty,
    #[error("no column is named {0:?}; check keyColumn and valueColumn against the header")]
    NoColumn(String),
    #[error("columns {0} and {1} have the same name; rename one")]
    SameName(usize, usize),
    #[error("a quote opens and never closes")]
    UnclosedQuote,
    #[error("text follows a closing quote; write a quote inside a quoted field as two")]
    TextAfterQuote,
    #[error("the row has {found} fields and the header {expected}; quote a field that holds the separator")]
    TooManyFields { found: usize, expected: usize },
    #[error("the row has only {found} of the header's {expected} fields")]
    TooFewFields { found: usize, expected: usize },
    #[error("the key is empty")]
    EmptyKey,
    #[error("the key is on line {0} too, with another value; keep one of them")]
    DuplicateKey(usize),
    #[error("not valid JSON at character {0}; JSON Lines has one whole object on each line")]
    NotJson(usize),
    #[error("this is a JSON array; write one object on each line, with no brackets or commas around them")]
    JsonArray,
    #[error("the object has no field {0:?}, or several that differ only in case or spacing")]
    NoField(String),
    #[error("the key must be a string or a number")]
    KeyNotText,
    #[error("the rows take more than {0} bytes; set valueColumn, or shorten the header")]
    TooLarge(usize),
    #[error("this looks like {0}; a list has one key on each line and nothing else")]
    NotAList(&'static str),
    #[error("most lines have a comma or a semicolon; keep only the column of keys, or put each key in quotes")]
    SeveralColumns,
    #[error("the last row looks like a total; remove it or, if it is data, move it up")]
    Totals,
}

/// A cause and its line, counted from 1.
type Flaw = (usize, Cause);

/// Reads CSV or JSON Lines, whichever `bytes` holds.
pub fn read_table(bytes: &[u8], table: &Table) -> Result<Rows, FileError> {
    let rows = text::decode(bytes, &table.file_name).and_then(|text| {
        if text.trim().is_empty() {
            return Err((1, Cause::Empty));
        }
        let mut rows = rows::Builder::new(text.len(), table.value_column.is_none());
        let read = if json_lines::is_json(&text, &table.file_name) { json_lines::read } else { csv::read };
        read(&text, table, &mut rows)?;
        rows.finish()
    });
    rows.map_err(|flaw| located(&table.file_name, flaw))
}

/// Reads one key from each line. They keep their order, and each comes once.
pub fn read_keys(bytes: &[u8], file_name: &str) -> Result<Vec<String>, FileError> {
    text::decode(bytes, file_name).and_then(|text| list::read(&text)).map_err(|flaw| located(file_name, flaw))
}

fn located(file_name: &str, (line, cause): Flaw) -> FileError {
    FileError { file_name: file_name.to_owned(), line, cause }
}

/// The places of `wanted` among `names`: as spelled if it is there, or else in any case and spacing.
fn places_of<'a>(wanted: &str, names: impl Iterator<Item = &'a str> + Clone) -> Vec<usize> {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|&letter| !letter.is_whitespace() && !"_-".contains(letter)).flat_map(char::to_lowercase)
    }
    let is_spelled_so = names.clone().any(|name| name == wanted);
    let matches = |name| if is_spelled_so { name == wanted } else { letters(name).eq(letters(wanted)) };
    names.enumerate().filter(|&(_, name)| matches(name)).map(|(place, _)| place).collect()
}
