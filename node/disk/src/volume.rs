//! The directory that holds the tier.
//!
//! ```text
//! epsilon-l3/FORMAT       the format's version, the number of partitions, and whether it is encrypted
//! epsilon-l3/rocksdb/     the database, if it is not encrypted or is still being migrated
//! epsilon-l3/encrypted/   the encrypted database
//! epsilon-l3/KEYS         its secrets
//! ```
//!
//! The database counts only while `FORMAT` is there. Removing a file works even on a full disk, so that is how a node
//! that can no longer write keeps what it wrote earlier from ever coming back out of date.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use crate::secrets::Secrets;
use crate::{DiskError, Keyring};

const FORMAT: &str = "FORMAT";
const KEYS: &str = "KEYS";
const PLAIN: &str = "rocksdb";
const ENCRYPTED: &str = "encrypted";
/// The plain database on its way out.
const MIGRATED: &str = "migrated";

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Plain,
    PlainWithDeltas,
    Encrypted,
}

#[derive(Clone)]
pub struct Volume {
    root: PathBuf,
    partitions: u16,
}

impl Volume {
    pub fn new(directory: &Path, partitions: u16) -> Self {
        Self { root: directory.join("epsilon-l3"), partitions }
    }

    /// Refuses data of another format or key before it changes anything, and clears away data that was voided. With a
    /// keyring the volume is encrypted from here on, and these are its secrets.
    pub fn open(&self, keyring: Option<&Keyring>) -> Result<Option<Secrets>, DiskError> {
        match (self.format()?, keyring) {
            (None, _) => self.start_afresh(keyring),
            (Some(Format::Plain | Format::PlainWithDeltas), None) => Ok(None),
            (Some(Format::Plain | Format::PlainWithDeltas), Some(keyring)) => self.begin_encrypting(keyring).map(Some),
            (Some(Format::Encrypted), _) => {
                let damaged = || DiskError::DamagedSecrets { path: self.root.join(KEYS) };
                let secrets = Secrets::decode(&self.read(KEYS)?.ok_or_else(damaged)?, keyring)?.ok_or_else(damaged)?;
                self.remove_directory(MIGRATED)?;
                Ok(Some(secrets))
            }
        }
    }

    pub fn database(&self, is_encrypted: bool) -> PathBuf {
        self.root.join(if is_encrypted { ENCRYPTED } else { PLAIN })
    }

    pub fn start_afresh(&self, keyring: Option<&Keyring>) -> Result<Option<Secrets>, DiskError> {
        self.void()?;
        [PLAIN, ENCRYPTED, MIGRATED].into_iter().try_for_each(|name| self.remove_directory(name))?;
        self.attempt(|| ignore_absence(fs::remove_file(self.root.join(KEYS))).and(fs::create_dir_all(&self.root)))?;
        match keyring {
            Some(keyring) => self.begin_encrypting(keyring).map(Some),
            None => self.set_format(Format::Plain).map(|()| None),
        }
    }

    pub fn allow_deltas(&self) -> Result<(), DiskError> {
        if self.format()? == Some(Format::Plain) { self.set_format(Format::PlainWithDeltas) } else { Ok(()) }
    }

    pub fn store_secrets(&self, secrets: &Secrets) -> Result<(), DiskError> {
        self.replace(KEYS, &secrets.encode())
    }

    /// It is renamed first, since a database that lacks some of its files would be taken for a corrupt one.
    pub fn remove_plain_database(&self) -> Result<(), DiskError> {
        self.attempt(|| fs::rename(self.root.join(PLAIN), self.root.join(MIGRATED)).and_then(|()| self.sync()))?;
        self.remove_directory(MIGRATED)
    }

    pub fn void(&self) -> Result<(), DiskError> {
        self.attempt(|| ignore_absence(fs::remove_file(self.root.join(FORMAT)).and_then(|()| self.sync())))
    }

    fn begin_encrypting(&self, keyring: &Keyring) -> Result<Secrets, DiskError> {
        // A release that knows no encryption leaves it behind when it clears a voided volume.
        self.remove_directory(ENCRYPTED)?;
        let secrets = Secrets::generate(keyring);
        self.store_secrets(&secrets)?;
        self.set_format(Format::Encrypted).map(|()| secrets)
    }

    fn format(&self) -> Result<Option<Format>, DiskError> {
        let Some(found) = self.read(FORMAT)? else { return Ok(None) };
        let found = String::from_utf8_lossy(found.trim_ascii());
        let known = [Format::Plain, Format::PlainWithDeltas, Format::Encrypted];
        known.into_iter().find(|&format| self.describe(format) == found).map(Some).ok_or_else(|| {
            let (found, expected) = (found.chars().take(100).collect(), known.map(|format| self.describe(format)));
            DiskError::OtherFormat { path: self.root.join(FORMAT), found, expected: expected.into() }
        })
    }

    fn set_format(&self, format: Format) -> Result<(), DiskError> {
        self.replace(FORMAT, format!("{}\n", self.describe(format)).as_bytes())
    }

    /// A volume has the lowest version that can express it, so that an older release opens it if it can.
    fn describe(&self, format: Format) -> String {
        match format {
            Format::Plain => format!("version 1, {} partitions", self.partitions),
            Format::PlainWithDeltas => format!("version 2, {} partitions", self.partitions),
            Format::Encrypted => format!("version 2, {} partitions, encrypted", self.partitions),
        }
    }

    fn read(&self, name: &str) -> Result<Option<Vec<u8>>, DiskError> {
        self.attempt(|| ignore_absence(fs::read(self.root.join(name)).map(Some)))
    }

    fn replace(&self, name: &str, content: &[u8]) -> Result<(), DiskError> {
        self.attempt(|| {
            let draft = self.root.join(format!("{name}.new"));
            let mut file = File::create(&draft)?;
            file.write_all(content)?;
            file.sync_all()?;
            fs::rename(draft, self.root.join(name))?;
            self.sync()
        })
    }

    fn remove_directory(&self, name: &str) -> Result<(), DiskError> {
        self.attempt(|| ignore_absence(fs::remove_dir_all(self.root.join(name))))
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.root)?.sync_all()
    }

    fn attempt<T>(&self, action: impl FnOnce() -> io::Result<T>) -> Result<T, DiskError> {
        action().map_err(|source| DiskError::Io { path: self.root.clone(), source })
    }
}

fn ignore_absence<T: Default>(result: io::Result<T>) -> io::Result<T> {
    result.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(T::default()) } else { Err(error) })
}
