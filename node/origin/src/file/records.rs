//! Splits CSV into fields.
//!
//! The `csv` crate accepts any quoting, so one stray quote would silently swallow the rows after it.

use std::borrow::Cow;

use super::{Cause, Flaw};

pub struct Record<'a> {
    pub line: usize,
    /// Without the spaces around them, but for those inside quotes.
    pub fields: Vec<Cow<'a, str>>,
}

impl Record<'_> {
    /// The number of fields, less the empty ones at the end.
    pub fn width(&self) -> usize {
        self.fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1)
    }
}

pub struct Records<'a> {
    pub rest: &'a str,
    /// That on which `rest` begins.
    pub line: usize,
    pub separator: char,
}

impl<'a> Records<'a> {
    pub fn read(&mut self) -> Result<Option<Record<'a>>, Flaw> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let mut record = Record { line: self.line, fields: Vec::new() };
        loop {
            self.skip_spaces();
            record.fields.push(if self.take('"') { self.quoted()? } else { self.bare().into() });
            self.skip_spaces();
            if self.take('\n') || self.rest.is_empty() {
                self.line += 1;
                return Ok(Some(record));
            }
            if !self.take(self.separator) {
                return Err((record.line, Cause::TextAfterQuote));
            }
        }
    }

    fn bare(&mut self) -> &'a str {
        let (field, rest) = self.rest.split_at(self.rest.find([self.separator, '\n']).unwrap_or(self.rest.len()));
        self.rest = rest;
        field.trim_end()
    }

    fn quoted(&mut self) -> Result<Cow<'a, str>, Flaw> {
        let start = self.rest;
        loop {
            (_, self.rest) = self.rest.split_once('"').ok_or((self.line, Cause::UnclosedQuote))?;
            if !self.take('"') {
                break;
            }
        }
        let field = &start[..start.len() - self.rest.len() - 1];
        self.line += field.matches('\n').count();
        Ok(if field.contains('"') { field.replace("\"\"", "\"").into() } else { field.into() })
    }

    fn skip_spaces(&mut self) {
        let ends = [self.separator, '\n'];
        self.rest = self.rest.trim_start_matches(|letter: char| letter.is_whitespace() && !ends.contains(&letter));
    }

    fn take(&mut self, letter: char) -> bool {
        self.rest.strip_prefix(letter).map(|rest| self.rest = rest).is_some()
    }
}
