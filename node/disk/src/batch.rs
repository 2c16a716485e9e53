//! Changes that reach the disk together or not at all. Later ones win over earlier ones.

use std::sync::atomic::Ordering::Relaxed;

use epsilon_control::PartitionId;
use epsilon_control::report::StoredCopy;
use rocksdb::{WriteBatch, WriteOptions};

use crate::codec::{Encoder, Family};
use crate::{Disk, DiskError, Name, record};

pub struct Batch<'a> {
    disk: &'a Disk,
    encoder: Encoder,
    writes: WriteBatch,
    has_deltas: bool,
}

impl<'a> Batch<'a> {
    pub fn new(disk: &'a Disk) -> Self {
        Self { disk, encoder: disk.codec.read().encoder(), writes: WriteBatch::default(), has_deltas: false }
    }

    /// With no `value`, the stored one stays, and so do its deltas.
    pub fn put(&mut self, name: Name<'_>, summary: &[u8], value: Option<&[u8]>) {
        let key = self.disk.codec.read().key(name);
        self.writes.put_cf(self.disk.family(Family::Summaries), &key, self.encoder.seal_summary(&key, name, summary));
        if let Some(value) = value {
            self.put_record(Family::Values, &key, value);
        }
    }

    /// Adds to the deltas of a stored value, which must be `offset` bytes long so far.
    pub fn append(&mut self, name: Name<'_>, offset: u32, deltas: &[u8]) {
        let key = self.disk.codec.read().key(name);
        self.append_piece(&key, offset, deltas);
    }

    pub fn delete(&mut self, name: Name<'_>) {
        let key = self.disk.codec.read().key(name);
        self.delete_records(&key);
    }

    /// Deletes all of a partition's keys.
    pub fn clear(&mut self, partition: PartitionId) {
        self.delete_range(&partition.to_be_bytes(), &(partition + 1).to_be_bytes());
    }

    /// `None`: what is stored of the partition is not a whole copy, and may not be restored from.
    pub fn set_copy(&mut self, partition: PartitionId, copy: Option<StoredCopy>) {
        let key = partition.to_be_bytes();
        match copy {
            Some(copy) => self.put_record(Family::Copies, &key, &record::encode_copy(copy)),
            None => self.writes.delete(key),
        }
    }

    /// Returns once the write-ahead log has been synced.
    pub fn commit(self) -> Result<(), DiskError> {
        if self.writes.is_empty() {
            return Ok(());
        }
        if self.has_deltas {
            self.disk.allow_deltas()?;
        }
        self.disk.written_bytes.fetch_add(self.bytes() as u64, Relaxed);
        let mut options = WriteOptions::default();
        options.set_sync(true);
        Ok(self.disk.database.write_opt(self.writes, &options)?)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.writes.size_in_bytes()
    }

    pub(crate) fn put_record(&mut self, family: Family, key: &[u8], content: &[u8]) {
        self.writes.put_cf(self.disk.family(family), key, self.encoder.seal(family, key, content));
    }

    pub(crate) fn append_piece(&mut self, key: &[u8], offset: u32, piece: &[u8]) {
        if !piece.is_empty() {
            self.writes.merge_cf(self.disk.family(Family::Values), key, self.encoder.seal_piece(key, offset, piece));
            self.has_deltas = true;
        }
    }

    pub(crate) fn delete_records(&mut self, key: &[u8]) {
        self.writes.delete_cf(self.disk.family(Family::Summaries), key);
        self.writes.delete_cf(self.disk.family(Family::Values), key);
    }

    pub(crate) fn delete_range(&mut self, from: &[u8], before: &[u8]) {
        self.writes.delete_range_cf(self.disk.family(Family::Summaries), from, before);
        self.writes.delete_range_cf(self.disk.family(Family::Values), from, before);
    }
}
