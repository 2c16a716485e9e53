//! The disk tier: checksummed records in RocksDB. Every call blocks, so the server makes them off its event loops.
//!
//! - A [`Disk`] keeps two records for each key: a small summary, and the value. A node reads all the summaries when it
//!   starts and a value only when it is asked for, so an absent key never costs a read. Both are opaque here.
//! - A [`Batch`] changes records and says where each partition then stands, all or nothing.
//! - `record` is the encoding, and `volume` the directory with its format version.

mod batch;
mod database;
mod record;
#[cfg(test)]
mod tests;
mod volume;

use std::path::PathBuf;

pub use batch::Batch;
pub use database::{Disk, Read};
pub use record::Name;

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error("cannot use {path}: {source}")]
    Io { path: PathBuf, source: std::io::Error },
    #[error("{path} says {found:?}, but this release reads {expected:?}; nothing was changed")]
    OtherFormat { path: PathBuf, found: String, expected: String },
    #[error(transparent)]
    Database(#[from] rocksdb::Error),
}
