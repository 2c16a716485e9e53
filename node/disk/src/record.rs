//! The records of a volume that is not encrypted.
//!
//! ```text
//! column family   key                                          value
//! summaries       partition (u16, big-endian) | database | key   checksum | summary
//! values          the same                                     checksum | value
//! default         partition                                    checksum | started | term | offset
//! ```
//!
//! Other integers are little-endian `u64`s. The checksum is XXH3 of what follows it, seeded with XXH3 of the record's
//! key, so a record that turns up under another key fails it too.

use epsilon_control::PartitionId;
use epsilon_control::report::StoredCopy;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const CHECKSUM_BYTES: usize = size_of::<u64>();

/// A key with its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name<'a> {
    pub partition: PartitionId,
    pub database: u8,
    pub key: &'a [u8],
}

impl<'a> Name<'a> {
    pub(crate) fn encode(self) -> Vec<u8> {
        [&self.partition.to_be_bytes()[..], &[self.database], self.key].concat()
    }

    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (&[high, low, database], key) = bytes.split_first_chunk()?;
        Some(Self { partition: PartitionId::from_be_bytes([high, low]), database, key })
    }
}

pub fn seal(key: &[u8], content: &[u8]) -> Vec<u8> {
    [&checksum(key, content)[..], content].concat()
}

/// `None` if the record is corrupt.
pub fn unseal<'a>(key: &[u8], record: &'a [u8]) -> Option<&'a [u8]> {
    let (stored, content) = record.split_first_chunk()?;
    (*stored == checksum(key, content)).then_some(content)
}

pub fn encode_copy(copy: StoredCopy) -> Vec<u8> {
    [copy.started, copy.term, copy.offset].map(u64::to_le_bytes).concat()
}

pub fn decode_copy(key: &[u8], content: &[u8]) -> Option<StoredCopy> {
    let [started, term, offset] = content.as_chunks().0.first_chunk()?.map(u64::from_le_bytes);
    Some(StoredCopy { partition: PartitionId::from_be_bytes(key.try_into().ok()?), started, term, offset })
}

fn checksum(key: &[u8], content: &[u8]) -> [u8; CHECKSUM_BYTES] {
    xxh3_64_with_seed(content, xxh3_64(key)).to_le_bytes()
}
