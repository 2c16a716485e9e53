//! The sampled keys in order of last use, with their sizes.
//!
//! Each use is appended to a log and empties the key's earlier record, so the bytes used since a record are the sum of
//! those after it. A full log is compacted.

use std::collections::HashMap;

pub(super) const MAX_KEPT_KEYS: usize = 4096;
/// What a hash table of 8,192 buckets holds without growing.
const MAX_RECORDS: usize = 7168;
const RECORDS_PER_BLOCK: usize = 64;
/// Read counts are halved at each compaction, so this many is a few percent of the sample's recent reads.
const HOT_READS: u16 = 256;
/// Among fewer keys than this, a large share of the reads does not make a key unusual.
const MIN_KEYS_FOR_HOT: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Recency {
    log: Vec<Record>,
    block_bytes: Vec<u64>,
    latest: HashMap<u64, u16>,
    stored_keys: usize,
}

#[derive(Clone, Copy, Debug, Default)]
struct Record {
    hash: u64,
    /// 0 if even a cache without bounds would lack the key.
    bytes: u32,
    reads: u16,
}

pub(super) struct Reuse {
    /// The key's size before this read, or 0 if it had none.
    pub own_bytes: u32,
    /// Of the other keys used since.
    pub newer_bytes: u64,
    pub hot: bool,
}

impl Recency {
    pub fn is_full(&self) -> bool {
        self.log.len() >= MAX_RECORDS
    }

    /// The keys that have a size.
    pub fn stored_keys(&self) -> usize {
        self.stored_keys
    }

    /// A miss keeps the key's size: it was evicted here, but a larger cache would have it still.
    pub fn read(&mut self, hash: u64, entry_bytes: Option<usize>) -> Reuse {
        let (earlier, newer_bytes) = match self.point_at_end(hash) {
            Some(index) => (self.take(index), self.bytes_after(index)),
            None => Default::default(),
        };
        let reads = earlier.reads.saturating_add(1);
        self.append(Record { hash, bytes: entry_bytes.map_or(earlier.bytes, record_bytes), reads });
        Reuse { own_bytes: earlier.bytes, newer_bytes, hot: reads > HOT_READS && self.stored_keys >= MIN_KEYS_FOR_HOT }
    }

    pub fn write(&mut self, hash: u64, entry_bytes: usize) {
        let reads = self.point_at_end(hash).map_or(0, |index| self.take(index).reads);
        self.append(Record { hash, bytes: record_bytes(entry_bytes), reads });
    }

    pub fn forget(&mut self, hash: u64) {
        if let Some(index) = self.latest.get(&hash).copied().map(usize::from) {
            self.log[index] = Record { bytes: 0, ..self.take(index) };
        }
    }

    /// Drops empty records and those more than `reach_bytes` back. If too many keys remain, keeps those with the lowest
    /// hashes, and returns the hash that they are all under.
    pub fn compact(&mut self, reach_bytes: u64) -> Option<u64> {
        let mut log = std::mem::take(&mut self.log);
        let mut bytes_from_here: u64 = self.block_bytes.iter().sum();
        log.retain(|record| {
            bytes_from_here -= u64::from(record.bytes);
            // An absent key is worth a record only while it may turn out to be hot.
            bytes_from_here <= reach_bytes && (record.bytes > 0 || record.reads > HOT_READS / 4)
        });
        let threshold = (log.len() > MAX_KEPT_KEYS).then(|| {
            let mut hashes: Vec<_> = log.iter().map(|record| record.hash).collect();
            *hashes.select_nth_unstable(MAX_KEPT_KEYS).1
        });
        log.retain(|record| threshold.is_none_or(|threshold| record.hash < threshold));

        self.latest.clear();
        self.block_bytes.clear();
        self.stored_keys = 0;
        for (index, record) in log.iter_mut().enumerate() {
            record.reads /= 2;
            self.latest.insert(record.hash, index as u16);
            self.count(index, record.bytes);
        }
        self.log = log;
        threshold
    }

    /// Notes that the key's record is about to be appended, and returns where its last one is.
    fn point_at_end(&mut self, hash: u64) -> Option<usize> {
        self.latest.insert(hash, self.log.len() as u16).map(usize::from)
    }

    fn append(&mut self, record: Record) {
        self.count(self.log.len(), record.bytes);
        self.log.push(record);
    }

    fn count(&mut self, index: usize, bytes: u32) {
        self.block_bytes.resize(index / RECORDS_PER_BLOCK + 1, 0);
        self.block_bytes[index / RECORDS_PER_BLOCK] += u64::from(bytes);
        self.stored_keys += usize::from(bytes > 0);
    }

    fn take(&mut self, index: usize) -> Record {
        let record = std::mem::take(&mut self.log[index]);
        self.block_bytes[index / RECORDS_PER_BLOCK] -= u64::from(record.bytes);
        self.stored_keys -= usize::from(record.bytes > 0);
        record
    }

    fn bytes_after(&self, index: usize) -> u64 {
        let next_block = index / RECORDS_PER_BLOCK + 1;
        let rest_of_block = &self.log[index + 1..self.log.len().min(next_block * RECORDS_PER_BLOCK)];
        rest_of_block.iter().map(|record| u64::from(record.bytes)).sum::<u64>()
            + self.block_bytes[next_block..].iter().sum::<u64>()
    }

    #[cfg(test)]
    pub fn allocated_bytes(&self) -> usize {
        self.log.capacity() * size_of::<Record>()
            + self.block_bytes.capacity() * size_of::<u64>()
            + self.latest.capacity() * 8 / 7 * (size_of::<(u64, u16)>() + 1)
    }
}

fn record_bytes(entry_bytes: usize) -> u32 {
    u32::try_from(entry_bytes).unwrap_or(u32::MAX).max(1)
}
