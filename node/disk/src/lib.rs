//! The disk tier: records in RocksDB. Every call blocks, so the server makes them off its event loops.
//!
//! - A [`Disk`] keeps two records for each key: a small summary, and the value. A node reads all the summaries when it
//!   starts and a value only when it is asked for, so an absent key never costs a read. Both are opaque here.
//! - A [`Batch`] changes records and says where each partition then stands, all or nothing. It can append deltas to
//!   a value without reading it; they come back with the value.
//! - `record` is the encoding, and `volume` the directory with its format version.
//! - With a [`Keyring`], `codec` passes records through `cipher` under the volume's `secrets`. `migration` encrypts a
//!   volume that was not, and `rotation` changes its key.

mod batch;
mod cipher;
mod codec;
mod database;
mod keyring;
mod migration;
mod record;
mod rotation;
mod secrets;
#[cfg(test)]
mod tests;
mod volume;

use std::path::PathBuf;

pub use batch::Batch;
pub use database::{Disk, Read, Stored};
pub use keyring::{KeyError, Keyring};
pub use record::Name;
pub use rotation::Encryption;

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error("cannot use {path}: {source}")]
    Io { path: PathBuf, source: std::io::Error },
    #[error("{path} says {found:?}, but this release reads one of {expected:?}; nothing was changed")]
    OtherFormat { path: PathBuf, found: String, expected: Vec<String> },
    #[error(
        "the volume is encrypted, but {path} is missing or damaged; restore it, or delete the volume to start empty"
    )]
    DamagedSecrets { path: PathBuf },
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(transparent)]
    Database(#[from] rocksdb::Error),
}
