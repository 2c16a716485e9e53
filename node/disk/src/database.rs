//! Opening the database, and reading from it.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use epsilon_control::report::StoredCopy;
use parking_lot::{Mutex, RwLock};
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, ColumnFamily, DB, DBCompressionType, DBIterator, DBPinnableSlice,
    DBRecoveryMode, Direction, ErrorKind, IteratorMode, LogLevel, MergeOperands, Options,
};

use crate::codec::{Codec, Family};
use crate::secrets::Secrets;
use crate::volume::Volume;
use crate::{Batch, DiskError, Keyring, Name, migration, record};

/// For work that goes over a whole database.
pub const BULK_BATCH_BYTES: usize = 1 << 20;
const BLOOM_BITS_PER_KEY: f64 = 10.0;
/// For each file that a flush or a compaction has open.
const FILE_BUFFER_BYTES: usize = 128 << 10;
const MAX_OPEN_FILES: i32 = 512;

pub struct Disk {
    pub(crate) database: DB,
    pub(crate) volume: Volume,
    /// A reader holds it from before it gets a record until it has opened it, so that the record's key is in it.
    pub(crate) codec: RwLock<Codec>,
    pub(crate) reencrypt_from: Mutex<Box<[u8]>>,
    /// Whether the volume's format has been raised for deltas. It is held to void the volume too, which a raise at the
    /// same moment would undo.
    allows_deltas: Mutex<bool>,
    pub(crate) written_bytes: AtomicU64,
    /// The earlier contents could not be opened, for this reason, and were dropped.
    pub loss: Option<String>,
    /// The volume was encrypted as it was opened, and so many corrupt records were left behind.
    pub migrated: Option<u64>,
}

#[derive(Debug, PartialEq)]
pub enum Read {
    Found(Stored),
    /// Absent, or it fails its checksum.
    Corrupt,
}

#[derive(Debug, PartialEq)]
pub struct Stored {
    pub value: Vec<u8>,
    /// All that has been appended since the value was put.
    pub deltas: Vec<u8>,
}

impl Disk {
    /// `memory_bytes` bounds the write buffers and the cache together. With a keyring, a volume that is not encrypted
    /// is migrated first. One that is keeps its key until [`rotate`](Self::rotate).
    pub fn open(
        directory: &Path,
        partitions: u16,
        memory_bytes: u64,
        keyring: Option<&Keyring>,
    ) -> Result<Self, DiskError> {
        let volume = Volume::new(directory, partitions);
        match Self::open_migrated(&volume, volume.open(keyring)?, memory_bytes) {
            // It is a cache: starting empty is better than never starting.
            Err(DiskError::Database(error))
                if error.kind() == ErrorKind::Corruption || error.as_ref().contains("No space left") =>
            {
                let disk = Self::open_database(&volume, volume.start_afresh(keyring)?, memory_bytes)?;
                Ok(Self { loss: Some(error.into_string()), ..disk })
            }
            opened => opened,
        }
    }

    fn open_migrated(volume: &Volume, secrets: Option<Secrets>, memory_bytes: u64) -> Result<Self, DiskError> {
        let must_migrate = secrets.is_some() && volume.database(false).exists();
        let mut disk = Self::open_database(volume, secrets, memory_bytes)?;
        if must_migrate {
            disk.migrated = Some(migration::run(&Self::open_database(volume, None, memory_bytes)?, &disk)?);
            volume.remove_plain_database()?;
        }
        Ok(disk)
    }

    pub(crate) fn open_database(
        volume: &Volume,
        secrets: Option<Secrets>,
        memory_bytes: u64,
    ) -> Result<Self, DiskError> {
        let options = options(memory_bytes as usize);
        let families = Family::ALL.map(|family| (family.name(), options.clone()));
        Ok(Self {
            database: DB::open_cf_with_opts(&options, volume.database(secrets.is_some()), families)?,
            volume: volume.clone(),
            codec: Codec(secrets).into(),
            reencrypt_from: Mutex::default(),
            allows_deltas: false.into(),
            written_bytes: 0.into(),
            loss: None,
            migrated: None,
        })
    }

    /// The partitions of which this is a whole copy.
    pub fn copies(&self) -> Vec<StoredCopy> {
        let (codec, records) = (self.codec.read(), self.records(Family::Copies, &[]).map_while(Result::ok));
        records.filter_map(|(key, copy)| record::decode_copy(&key, &codec.open(Family::Copies, &key, &copy)?)).collect()
    }

    /// Shows `keep` every summary, and deletes those that it declines or that are corrupt. Returns how many were corrupt.
    pub fn restore(&self, mut keep: impl FnMut(Name<'_>, &[u8]) -> bool) -> Result<u64, DiskError> {
        let (mut batch, mut corrupt) = (Batch::new(self), 0);
        let mut last_key = Box::default();
        for item in self.records(Family::Summaries, &[]) {
            let (key, record) = match item {
                Ok(item) => item,
                // What cannot be listed cannot be kept up to date either, so it must not turn up again.
                Err(error) if error.kind() == ErrorKind::Corruption => {
                    batch.delete_range(&[&last_key, &[0][..]].concat(), &[u8::MAX]);
                    corrupt += 1;
                    break;
                }
                Err(error) => return Err(error.into()),
            };
            let content = self.codec.read().open(Family::Summaries, &key, &record);
            let listed = content.as_ref().and_then(|content| self.codec.read().split_summary(&key, content));
            corrupt += u64::from(listed.is_none());
            if !listed.is_some_and(|(name, summary)| keep(name, summary)) {
                batch.delete_records(&key);
            }
            if batch.bytes() >= BULK_BATCH_BYTES {
                std::mem::replace(&mut batch, Batch::new(self)).commit()?;
            }
            last_key = key;
        }
        batch.commit().map(|()| corrupt)
    }

    pub fn read(&self, name: Name<'_>) -> Result<Read, DiskError> {
        let codec = self.codec.read();
        let key = codec.key(name);
        let value = self.value_record(&key)?.and_then(|record| codec.open_value(&key, &record));
        Ok(value.map_or(Read::Corrupt, Read::Found))
    }

    /// Makes sure that nothing stored so far is ever restored. It can still be read until the process ends.
    pub fn void(&self) -> Result<(), DiskError> {
        let _format = self.allows_deltas.lock();
        self.volume.void()
    }

    /// The size of all batches since it was opened. Compactions write them again.
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.load(Relaxed)
    }

    pub(crate) fn allow_deltas(&self) -> Result<(), DiskError> {
        let mut allows_deltas = self.allows_deltas.lock();
        if *allows_deltas { Ok(()) } else { self.volume.allow_deltas().map(|()| *allows_deltas = true) }
    }

    pub(crate) fn family(&self, family: Family) -> &ColumnFamily {
        self.database.cf_handle(family.name()).expect("a family that was opened")
    }

    pub(crate) fn records(&self, family: Family, from: &[u8]) -> DBIterator<'_> {
        self.database.iterator_cf(self.family(family), IteratorMode::From(from, Direction::Forward))
    }

    /// `None` if it is absent, or its part of a file is corrupt.
    pub(crate) fn value_record(&self, key: &[u8]) -> Result<Option<DBPinnableSlice<'_>>, DiskError> {
        match self.database.get_pinned_cf(self.family(Family::Values), key) {
            Err(error) if error.kind() == ErrorKind::Corruption => Ok(None),
            found => Ok(found?),
        }
    }
}

fn options(memory_bytes: usize) -> Options {
    let buffer_bytes = (memory_bytes / 4).min(64 << 20);
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(&Cache::new_lru_cache(memory_bytes / 4));
    table.set_bloom_filter(BLOOM_BITS_PER_KEY, false);
    // Otherwise they would take memory in proportion to the disk.
    table.set_cache_index_and_filter_blocks(true);
    // A file's whole index can be larger than a small node's cache, and would then be read again for every value.
    table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    table.set_partition_filters(true);
    table.set_pin_top_level_index_and_filter(true);

    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_merge_operator_associative("epsilon-append", concatenate);
    options.set_block_based_table_factory(&table);
    options.set_compression_type(DBCompressionType::Lz4);
    options.set_write_buffer_size(buffer_bytes);
    options.set_arena_block_size(buffer_bytes / 16);
    options.set_writable_file_max_buffer_size(FILE_BUFFER_BYTES as u64);
    options.set_compaction_readahead_size(FILE_BUFFER_BYTES);
    options.set_max_file_opening_threads(1);
    options.set_db_write_buffer_size(2 * buffer_bytes);
    options.set_max_total_wal_size(4 * buffer_bytes as u64);
    options.set_target_file_size_base(2 * buffer_bytes as u64);
    options.set_max_bytes_for_level_base(8 * buffer_bytes as u64);
    // Keeps the space of dead records to about a tenth of the whole.
    options.set_level_compaction_dynamic_level_bytes(true);
    // By default a damaged log is cut short in silence, which would bring back what was deleted after the damage.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_max_open_files(MAX_OPEN_FILES);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(2);
    options.set_max_log_file_size(1 << 20);
    options
}

fn concatenate(_key: &[u8], stored: Option<&[u8]>, pieces: &MergeOperands) -> Option<Vec<u8>> {
    Some(stored.into_iter().chain(pieces).collect::<Vec<_>>().concat())
}
