//! Opening the database, and reading from it.

use std::path::Path;

use epsilon_control::report::StoredCopy;
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, ColumnFamily, DB, DBCompressionType, DBRecoveryMode, ErrorKind,
    IteratorMode, LogLevel, Options,
};

use crate::record::{self, CHECKSUM_BYTES, unseal};
use crate::volume::Volume;
use crate::{Batch, DiskError, Name};

const SUMMARIES: &str = "summaries";
const VALUES: &str = "values";
const BLOOM_BITS_PER_KEY: f64 = 10.0;
const RESTORE_BATCH_BYTES: usize = 1 << 20;
/// For each file that a flush or a compaction has open.
const FILE_BUFFER_BYTES: usize = 128 << 10;
const MAX_OPEN_FILES: i32 = 512;

pub struct Disk {
    pub(crate) database: DB,
    volume: Volume,
    /// The earlier contents could not be opened, for this reason, and were dropped.
    pub loss: Option<String>,
}

#[derive(Debug, PartialEq)]
pub enum Read {
    Found(Vec<u8>),
    /// Absent, or it fails its checksum.
    Corrupt,
}

impl Disk {
    /// `memory_bytes` bounds the write buffers and the cache together.
    pub fn open(directory: &Path, partitions: u16, memory_bytes: u64) -> Result<Self, DiskError> {
        let volume = Volume::open(directory, partitions)?;
        let open = || {
            let options = options(memory_bytes as usize);
            DB::open_cf_with_opts(
                &options,
                volume.database(),
                ["default", SUMMARIES, VALUES].map(|name| (name, options.clone())),
            )
        };
        let (database, loss) = match open() {
            Ok(database) => (database, None),
            // It is a cache: starting empty is better than never starting.
            Err(error) if error.kind() == ErrorKind::Corruption || error.as_ref().contains("No space left") => {
                volume.start_afresh()?;
                (open()?, Some(error.into_string()))
            }
            Err(error) => return Err(error.into()),
        };
        Ok(Self { database, volume, loss })
    }

    /// The partitions of which this is a whole copy.
    pub fn copies(&self) -> Vec<StoredCopy> {
        let records = self.database.iterator(IteratorMode::Start).map_while(Result::ok);
        records.filter_map(|(key, record)| record::decode_copy(&key, unseal(&key, &record)?)).collect()
    }

    /// Shows `keep` every summary, and deletes those that it declines or that are corrupt. Returns how many were corrupt.
    pub fn restore(&self, mut keep: impl FnMut(Name<'_>, &[u8]) -> bool) -> Result<u64, DiskError> {
        let (mut batch, mut corrupt) = (Batch::new(self), 0);
        let mut last_key = Box::default();
        for item in self.database.iterator_cf(self.summaries(), IteratorMode::Start) {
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
            let summary = unseal(&key, &record);
            corrupt += u64::from(summary.is_none());
            if let Some(name) = Name::decode(&key).filter(|&name| !summary.is_some_and(|summary| keep(name, summary))) {
                batch.delete(name);
            }
            if batch.bytes() >= RESTORE_BATCH_BYTES {
                std::mem::replace(&mut batch, Batch::new(self)).commit()?;
            }
            last_key = key;
        }
        batch.commit().map(|()| corrupt)
    }

    pub fn read(&self, name: Name<'_>) -> Result<Read, DiskError> {
        let key = name.encode();
        match self.database.get_pinned_cf(self.values(), &key) {
            Ok(Some(record)) if unseal(&key, &record).is_some() => Ok(Read::Found(record[CHECKSUM_BYTES..].to_vec())),
            Ok(_) => Ok(Read::Corrupt),
            Err(error) if error.kind() == ErrorKind::Corruption => Ok(Read::Corrupt),
            Err(error) => Err(error.into()),
        }
    }

    /// Makes sure that nothing stored so far is ever restored. It can still be read until the process ends.
    pub fn void(&self) -> Result<(), DiskError> {
        self.volume.void()
    }

    pub(crate) fn summaries(&self) -> &ColumnFamily {
        self.database.cf_handle(SUMMARIES).expect("a family that was opened")
    }

    pub(crate) fn values(&self) -> &ColumnFamily {
        self.database.cf_handle(VALUES).expect("a family that was opened")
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
