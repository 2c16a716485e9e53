//! A file's keys and values, in one buffer with an index of 12 bytes a row.

use super::{Cause, Flaw};

/// A row as JSON repeats the header, so a small file with a long header could take any amount of memory.
const MAX_GROWTH: usize = 16;
const MIN_LIMIT_BYTES: usize = 1 << 20;

pub struct Rows {
    text: String,
    /// In the order of their keys.
    spans: Vec<Span>,
    are_objects: bool,
}

#[derive(Clone, Copy)]
struct Span {
    start: u32,
    key_end: u32,
    end: u32,
}

impl Span {
    fn key(self, text: &str) -> &str {
        &text[self.start as usize..self.key_end as usize]
    }

    fn value(self, text: &str) -> &str {
        &text[self.key_end as usize..self.end as usize]
    }
}

impl Rows {
    pub fn get(&self, key: &[u8]) -> Option<&str> {
        let place = self.spans.binary_search_by_key(&key, |span| span.key(&self.text).as_bytes()).ok()?;
        Some(self.spans[place].value(&self.text))
    }

    /// Keys and values, in the order of the keys.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.spans.iter().map(|span| (span.key(&self.text), span.value(&self.text)))
    }

    /// Known when the values are whole rows.
    pub fn content_type(&self) -> Option<&'static str> {
        self.are_objects.then_some("application/json")
    }
}

pub(super) struct Builder {
    text: String,
    /// With their lines.
    spans: Vec<(Span, usize)>,
    max_bytes: usize,
    are_objects: bool,
}

impl Builder {
    pub fn new(file_bytes: usize, are_objects: bool) -> Self {
        let max_bytes = file_bytes.saturating_mul(MAX_GROWTH).clamp(MIN_LIMIT_BYTES, u32::MAX as usize);
        Self { text: String::new(), spans: Vec::new(), max_bytes, are_objects }
    }

    pub fn push(&mut self, line: usize, key: &str, value: &str) -> Result<(), Flaw> {
        let start = self.text.len();
        let end = start + key.len() + value.len();
        if key.is_empty() {
            return Err((line, Cause::EmptyKey));
        }
        if end > self.max_bytes {
            return Err((line, Cause::TooLarge(self.max_bytes)));
        }
        self.text.extend([key, value]);
        self.spans.push((Span { start: start as u32, key_end: (start + key.len()) as u32, end: end as u32 }, line));
        Ok(())
    }

    /// A row may be repeated, but a key may not have two values.
    pub fn finish(self) -> Result<Rows, Flaw> {
        let Self { mut text, mut spans, are_objects, .. } = self;
        spans.sort_by_key(|(span, _)| span.key(&text));
        let mut distinct = Vec::with_capacity(spans.len());
        for same_key in spans.chunk_by(|(left, _), (right, _)| left.key(&text) == right.key(&text)) {
            let (first, first_line) = same_key[0];
            if let Some(&(_, line)) = same_key.iter().find(|(span, _)| span.value(&text) != first.value(&text)) {
                return Err((line, Cause::DuplicateKey(first_line)));
            }
            distinct.push(first);
        }
        text.shrink_to_fit();
        Ok(Rows { text, spans: distinct, are_objects })
    }
}
