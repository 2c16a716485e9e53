//! From a key to its Redis Cluster slot, and from a slot to its partition.

use std::ops::RangeInclusive;

pub const SLOT_COUNT: u16 = 16384;

pub type PartitionId = u16;

/// Divides the slots into equal, contiguous runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Partitioning {
    slot_bits: u32,
}

impl Partitioning {
    /// `None` unless `count` is a power of two from 1 to 4096.
    pub fn new(count: u16) -> Option<Self> {
        (count.is_power_of_two() && count <= 4096).then(|| Self { slot_bits: (SLOT_COUNT / count).trailing_zeros() })
    }

    #[inline]
    pub fn count(self) -> u16 {
        SLOT_COUNT >> self.slot_bits
    }

    #[inline]
    pub fn of_key(self, key: &[u8]) -> PartitionId {
        slot_of(key) >> self.slot_bits
    }

    pub fn slots(self, partition: PartitionId) -> RangeInclusive<u16> {
        let first = partition << self.slot_bits;
        first..=first + ((1 << self.slot_bits) - 1)
    }
}

#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    crc16(hash_tag(key).unwrap_or(key)) % SLOT_COUNT
}

/// The text between the first `{` and the next `}`, unless that is empty.
#[inline]
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    memchr::memchr(b'}', rest).filter(|&length| length > 0).map(|length| &rest[..length])
}

/// CRC-16/XMODEM, eight bytes a step: every request pays for it.
#[inline]
fn crc16(bytes: &[u8]) -> u16 {
    let (words, tail) = bytes.as_chunks::<8>();
    let crc = words.iter().fold(0u16, |crc, word| {
        let word = (u64::from_be_bytes(*word) ^ (u64::from(crc) << 48)).to_le_bytes();
        CRC_TABLES.iter().zip(word).fold(0, |crc, (table, byte)| crc ^ table[usize::from(byte)])
    });
    tail.iter().fold(crc, |crc, &byte| (crc << 8) ^ CRC_TABLES[0][usize::from((crc >> 8) as u8 ^ byte)])
}

/// `CRC_TABLES[n][byte]` is the checksum of `byte` followed by `n` zero bytes.
static CRC_TABLES: [[u16; 256]; 8] = {
    let mut tables = [[0; 256]; 8];
    let mut byte = 0;
    while byte < 256 {
        let mut crc = (byte as u16) << 8;
        let mut bit = 0;
        while bit < 64 {
            crc = if crc & 0x8000 == 0 { crc << 1 } else { (crc << 1) ^ 0x1021 };
            tables[bit / 8][byte] = crc;
            bit += 1;
        }
        byte += 1;
    }
    tables
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis_cluster() {
        assert_eq!(crc16(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b"foo"), 12182);
        assert_eq!(slot_of(b"somekey"), 11058);
        assert_eq!(slot_of(b"foo{hash_tag}"), 2515);
    }

    #[test]
    fn only_the_first_nonempty_tag_counts() {
        assert_eq!(hash_tag(b"a{b}{c}"), Some(&b"b"[..]));
        assert_eq!(hash_tag(b"a{{b}}"), Some(&b"{b"[..]));
        assert_eq!(hash_tag(b"a{}{c}"), None);
        assert_eq!(hash_tag(b"a{b"), None);
    }

    #[test]
    fn partitions_cover_every_slot_once() {
        let partitioning = Partitioning::new(256).unwrap();
        assert!((0..256).flat_map(|partition| partitioning.slots(partition)).eq(0..SLOT_COUNT));
        assert!(partitioning.slots(partitioning.of_key(b"foo")).contains(&12182));
        assert_eq!(Partitioning::new(100), None);
    }
}
