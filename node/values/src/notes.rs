//! What a write may say about a string besides its TTL.
//!
//! ```text
//! placement u8 | content type | tags
//! ```
//!
//! Each text is a `u8` length and that many bytes. Notes go to replicas and to disk in this form.

/// The longest content type or tag.
pub const MAX_NOTE_BYTES: usize = u8::MAX as usize;
pub const MAX_TAGS: usize = 32;

/// Encoded. A key that was written without any has the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Notes<'a>(pub &'a [u8]);

/// Which of its policy's tiers a value is kept in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Placement {
    #[default]
    AsPolicy = 0,
    MemoryOnly = 1,
    DiskOnly = 2,
}

impl<'a> Notes<'a> {
    /// No text may be longer than [`MAX_NOTE_BYTES`].
    pub fn encode(placement: Placement, content_type: &'a [u8], tags: &[&'a [u8]]) -> Vec<u8> {
        let mut bytes = vec![placement as u8];
        for text in std::iter::once(&content_type).chain(tags) {
            bytes.push(text.len().try_into().expect("a note of at most 255 bytes"));
            bytes.extend_from_slice(text);
        }
        bytes
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn placement(self) -> Placement {
        match self.0.first() {
            Some(1) => Placement::MemoryOnly,
            Some(2) => Placement::DiskOnly,
            _ => Placement::AsPolicy,
        }
    }

    pub fn content_type(self) -> Option<&'a [u8]> {
        self.texts().next().filter(|text| !text.is_empty())
    }

    pub fn tags(self) -> impl Iterator<Item = &'a [u8]> {
        self.texts().skip(1)
    }

    fn texts(self) -> impl Iterator<Item = &'a [u8]> {
        let mut rest = self.0.get(1..).unwrap_or_default();
        std::iter::from_fn(move || {
            let length = *rest.split_off_first()?;
            rest.split_off(..usize::from(length))
        })
    }
}
