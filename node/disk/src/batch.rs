//! Changes that reach the disk together or not at all. Later ones win over earlier ones.

use epsilon_control::PartitionId;
use epsilon_control::report::StoredCopy;
use rocksdb::{WriteBatch, WriteOptions};

use crate::record::{self, seal};
use crate::{Disk, DiskError, Name};

pub struct Batch<'a> {
    disk: &'a Disk,
    writes: WriteBatch,
}

impl<'a> Batch<'a> {
    pub fn new(disk: &'a Disk) -> Self {
        Self { disk, writes: WriteBatch::default() }
    }

    /// With no `value`, the stored one stays.
    pub fn put(&mut self, name: Name<'_>, summary: &[u8], value: Option<&[u8]>) {
        let key = name.encode();
        self.writes.put_cf(self.disk.summaries(), &key, seal(&key, summary));
        if let Some(value) = value {
            self.writes.put_cf(self.disk.values(), &key, seal(&key, value));
        }
    }

    pub fn delete(&mut self, name: Name<'_>) {
        let key = name.encode();
        self.writes.delete_cf(self.disk.summaries(), &key);
        self.writes.delete_cf(self.disk.values(), &key);
    }

    /// Deletes all of a partition's keys.
    pub fn clear(&mut self, partition: PartitionId) {
        self.delete_range(&partition.to_be_bytes(), &(partition + 1).to_be_bytes());
    }

    /// `None`: what is stored of the partition is not a whole copy, and may not be restored from.
    pub fn set_copy(&mut self, partition: PartitionId, copy: Option<StoredCopy>) {
        let key = partition.to_be_bytes();
        match copy {
            Some(copy) => self.writes.put(key, seal(&key, &record::encode_copy(copy))),
            None => self.writes.delete(key),
        }
    }

    /// Returns once the write-ahead log has been synced.
    pub fn commit(self) -> Result<(), DiskError> {
        if self.writes.is_empty() {
            return Ok(());
        }
        let mut options = WriteOptions::default();
        options.set_sync(true);
        Ok(self.disk.database.write_opt(self.writes, &options)?)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.writes.size_in_bytes()
    }

    pub(crate) fn delete_range(&mut self, from: &[u8], before: &[u8]) {
        self.writes.delete_range_cf(self.disk.summaries(), from, before);
        self.writes.delete_range_cf(self.disk.values(), from, before);
    }
}
