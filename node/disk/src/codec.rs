//! The two forms of a volume's records: as `record` has them, or encrypted.
//!
//! ```text
//! column family   key, when encrypted              content of the encrypted record
//! summaries       partition | digest of the name   the name's length (u32) | name | summary
//! values          the same                         value
//! default         partition                        started | term | offset
//! ```
//!
//! In either form, pieces of the value's deltas may follow its record. RocksDB appends them without reading what is
//! there, and version 1 records do not give their length, so pieces are found from the end:
//!
//! ```text
//! a record of the piece, placed at the key and the offset | its offset in the deltas (u32) | the record's length (u32)
//! ```

use crate::cipher::Sealer;
use crate::secrets::Secrets;
use crate::{Name, Stored, record};

/// A column family. The numbers are part of each encrypted record's place.
#[derive(Clone, Copy)]
pub enum Family {
    Copies = 0,
    Summaries = 1,
    Values = 2,
}

impl Family {
    pub const ALL: [Self; 3] = [Self::Copies, Self::Summaries, Self::Values];

    pub fn name(self) -> &'static str {
        ["default", "summaries", "values"][self as usize]
    }

    fn place(self, key: &[u8]) -> Vec<u8> {
        [&[self as u8], key].concat()
    }
}

/// With no secrets, records are only checksummed.
pub struct Codec(pub Option<Secrets>);

/// Makes the records of one batch.
pub struct Encoder(Option<Sealer>);

impl Codec {
    pub fn key(&self, name: Name<'_>) -> Vec<u8> {
        match &self.0 {
            Some(secrets) => [&name.partition.to_be_bytes()[..], &secrets.digest(&name.encode())].concat(),
            None => name.encode(),
        }
    }

    pub fn encoder(&self) -> Encoder {
        Encoder(self.0.as_ref().map(Secrets::sealer))
    }

    /// `None` if the record is corrupt.
    pub fn open(&self, family: Family, key: &[u8], record: &[u8]) -> Option<Vec<u8>> {
        match &self.0 {
            Some(secrets) => secrets.open(&family.place(key), record),
            None => record::unseal(key, record).map(<[u8]>::to_vec),
        }
    }

    /// `None` if the value or any piece of its deltas is corrupt, or a piece is out of its place.
    pub fn open_value(&self, key: &[u8], mut record: &[u8]) -> Option<Stored> {
        // This comes first, since a value may end in anything.
        if let Some(value) = self.open(Family::Values, key, record) {
            return Some(Stored { value, deltas: Vec::new() });
        }
        let (mut pieces, mut next_offset) = (Vec::new(), None);
        while next_offset != Some(0) {
            let (rest, &length) = record.split_last_chunk()?;
            let (rest, &offset) = rest.split_last_chunk()?;
            let sealed;
            (record, sealed) = rest.split_at(rest.len().checked_sub(u32::from_le_bytes(length) as usize)?);
            let piece = self.open(Family::Values, &[key, &offset].concat(), sealed)?;
            let offset = u32::from_le_bytes(offset) as usize;
            if next_offset.replace(offset).is_some_and(|next_offset| next_offset != offset + piece.len()) {
                return None;
            }
            pieces.push(piece);
        }
        pieces.reverse();
        Some(Stored { value: self.open(Family::Values, key, record)?, deltas: pieces.concat() })
    }

    /// For what [`open`](Self::open) found in `summaries`.
    pub fn split_summary<'a>(&self, key: &'a [u8], content: &'a [u8]) -> Option<(Name<'a>, &'a [u8])> {
        if self.0.is_none() {
            return Some((Name::decode(key)?, content));
        }
        let (&length, rest) = content.split_first_chunk()?;
        let (name, summary) = rest.split_at_checked(u32::from_le_bytes(length) as usize)?;
        Some((Name::decode(name)?, summary))
    }
}

impl Encoder {
    pub fn seal(&mut self, family: Family, key: &[u8], content: &[u8]) -> Vec<u8> {
        match &mut self.0 {
            Some(sealer) => sealer.seal(&family.place(key), content),
            None => record::seal(key, content),
        }
    }

    pub fn seal_piece(&mut self, key: &[u8], offset: u32, piece: &[u8]) -> Vec<u8> {
        let mut record = self.seal(Family::Values, &[key, &offset.to_le_bytes()].concat(), piece);
        record.extend([offset, record.len() as u32].map(u32::to_le_bytes).as_flattened());
        record
    }

    pub fn seal_summary(&mut self, key: &[u8], name: Name<'_>, summary: &[u8]) -> Vec<u8> {
        if self.0.is_none() {
            return self.seal(Family::Summaries, key, summary);
        }
        let name = name.encode();
        self.seal(Family::Summaries, key, &[&(name.len() as u32).to_le_bytes()[..], &name, summary].concat())
    }
}
