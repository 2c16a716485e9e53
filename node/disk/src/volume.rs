//! The directory that holds the tier.
//!
//! ```text
//! epsilon-l3/FORMAT     the format's version and the number of partitions
//! epsilon-l3/rocksdb/
//! ```
//!
//! The database counts only while `FORMAT` is there. Removing a file works even on a full disk, so that is how a node
//! that can no longer write keeps what it wrote earlier from ever coming back out of date.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use crate::DiskError;

const FORMAT_VERSION: u32 = 1;

pub struct Volume {
    root: PathBuf,
    format: String,
}

impl Volume {
    /// Refuses data of another format, and clears away data that was voided.
    pub fn open(directory: &Path, partitions: u16) -> Result<Self, DiskError> {
        let format = format!("version {FORMAT_VERSION}, {partitions} partitions");
        let volume = Self { root: directory.join("epsilon-l3"), format };
        match fs::read_to_string(volume.marker()) {
            Ok(found) if found.trim() == volume.format => {}
            Ok(found) => {
                let found = found.trim().chars().take(100).collect();
                return Err(DiskError::OtherFormat { path: volume.marker(), found, expected: volume.format });
            }
            Err(error) if error.kind() == ErrorKind::NotFound => volume.start_afresh()?,
            Err(error) => return Err(volume.failed(error)),
        }
        Ok(volume)
    }

    pub fn database(&self) -> PathBuf {
        self.root.join("rocksdb")
    }

    pub fn start_afresh(&self) -> Result<(), DiskError> {
        let start = || {
            ignore_absence(fs::remove_file(self.marker()))?;
            ignore_absence(fs::remove_dir_all(self.database()))?;
            fs::create_dir_all(&self.root)?;
            let draft = self.root.join("FORMAT.new");
            let mut file = File::create(&draft)?;
            writeln!(file, "{}", self.format)?;
            file.sync_all()?;
            fs::rename(draft, self.marker())?;
            File::open(&self.root)?.sync_all()
        };
        start().map_err(|error| self.failed(error))
    }

    pub fn void(&self) -> Result<(), DiskError> {
        ignore_absence(fs::remove_file(self.marker()).and_then(|()| File::open(&self.root)?.sync_all()))
            .map_err(|error| self.failed(error))
    }

    fn marker(&self) -> PathBuf {
        self.root.join("FORMAT")
    }

    fn failed(&self, source: io::Error) -> DiskError {
        DiskError::Io { path: self.root.clone(), source }
    }
}

fn ignore_absence(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
