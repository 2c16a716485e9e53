//! Follows the directory of keys, and paces the re-encryption after a rotation. The writer does it between batches.

use std::path::Path;
use std::time::{Duration, Instant};

use epsilon_disk::{Disk, DiskError, Keyring};

const RELOAD_INTERVAL: Duration = Duration::from_secs(1);
/// Writes wait while a step runs, so steps are small and leave the disk free in between.
const STEP_BYTES: usize = 1 << 20;
const STEP_PAUSE: Duration = Duration::from_millis(40);
const RETRY_PAUSE: Duration = Duration::from_secs(60);

pub struct KeyKeeper<'a> {
    disk: &'a Disk,
    directory: &'a Path,
    next_reload: Instant,
    next_step: Instant,
    /// Why the last reload failed. It is logged when it changes.
    complaint: Option<String>,
}

impl<'a> KeyKeeper<'a> {
    pub fn new(disk: &'a Disk, directory: &'a Path) -> Self {
        let now = Instant::now();
        Self { disk, directory, next_reload: now, next_step: now, complaint: None }
    }

    pub fn tend(&mut self) {
        let now = Instant::now();
        if now >= self.next_reload {
            self.reload();
            self.next_reload = now + RELOAD_INTERVAL;
        }
        if now >= self.next_step {
            let pause = self.step();
            self.next_step = Instant::now() + pause;
        }
    }

    fn reload(&mut self) {
        let rotated = Keyring::load(self.directory).map_err(DiskError::from).and_then(|keys| self.disk.rotate(&keys));
        let key_id = self.disk.encryption().map(|encryption| encryption.key_id);
        if let Ok(Some(old_key_id)) = &rotated {
            tracing::info!(key_id, old_key_id, "the volume has a new key, and no longer needs the old one");
        }
        let complaint = rotated.err().map(|error| error.to_string());
        if let Some(error) = complaint.as_ref().filter(|_| complaint != self.complaint) {
            tracing::warn!(error, key_id, "cannot use --disk-keys-dir; keeping the earlier key, which a start needs");
        }
        self.complaint = complaint;
    }

    /// Returns how long to leave it until the next. A failure loses nothing, since the old records stay readable.
    fn step(&self) -> Duration {
        let is_reencrypting = || self.disk.encryption().is_some_and(|encryption| encryption.is_reencrypting);
        if is_reencrypting() {
            if let Err(error) = self.disk.reencrypt(STEP_BYTES) {
                tracing::warn!(%error, "cannot re-encrypt the volume; trying again in a minute");
                return RETRY_PAUSE;
            }
            if !is_reencrypting() {
                tracing::info!("every record on the volume has been re-encrypted");
            }
        }
        STEP_PAUSE
    }
}
