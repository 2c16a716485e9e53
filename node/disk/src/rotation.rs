//! Changing the key of an encrypted volume while it is in use.
//!
//! The volume's secrets go under the new key in one step, after which the old key is not needed. Whoever had the old
//! key may know those secrets, though, so the records are then rewritten under a new data key, and the old data keys
//! are forgotten. That also makes the dead records in RocksDB's files unreadable.
//!
//! Only the thread that writes may call these, between its batches: a record must not change while it is rewritten.

use crate::codec::{Codec, Family};
use crate::secrets::Secrets;
use crate::{Batch, Disk, DiskError, Keyring};

/// What it costs to look at a key, as so many bytes of values.
const VISIT_BYTES: usize = 512;

#[derive(Clone, Debug, PartialEq)]
pub struct Encryption {
    /// The only key that the volume needs.
    pub key_id: String,
    pub is_reencrypting: bool,
}

impl Disk {
    pub fn encryption(&self) -> Option<Encryption> {
        let codec = self.codec.read();
        let secrets = codec.0.as_ref()?;
        Some(Encryption { key_id: secrets.key_id.clone(), is_reencrypting: secrets.has_old_generations() })
    }

    /// Moves to the keyring's current key. Returns the id of the key that this made needless, if any.
    pub fn rotate(&self, keyring: &Keyring) -> Result<Option<String>, DiskError> {
        let Some(before) = self.codec.read().0.clone() else { return Ok(None) };
        let Some(rotated) = before.rotated(keyring)? else { return Ok(None) };
        self.adopt(rotated)?;
        Ok(Some(before.key_id))
    }

    /// Goes over about `step_bytes` more of the records that an earlier key may have written.
    pub fn reencrypt(&self, step_bytes: usize) -> Result<(), DiskError> {
        let Some(secrets) = self.codec.read().0.clone().filter(Secrets::has_old_generations) else { return Ok(()) };
        let (codec, mut batch) = (Codec(Some(secrets.clone())), Batch::new(self));
        let mut renew = |family, key: &[u8], record: &[u8]| {
            // A corrupt record stays as it is, to be counted when it is read.
            match family {
                // Deltas are never older than their value.
                _ if secrets.is_newest(record) => {}
                Family::Values => codec.open_value(key, record).into_iter().for_each(|stored| {
                    batch.put_record(family, key, &stored.value);
                    batch.append_piece(key, 0, &stored.deltas);
                }),
                _ => codec.open(family, key, record).iter().for_each(|content| batch.put_record(family, key, content)),
            }
            record.len()
        };
        let (from, mut next, mut bytes) = (self.reencrypt_from.lock().clone(), None, 0);
        for item in self.records(Family::Summaries, &from) {
            let (key, summary) = item?;
            if bytes >= step_bytes {
                next = Some(key);
                break;
            }
            bytes += VISIT_BYTES + renew(Family::Summaries, &key, &summary);
            bytes += self.value_record(&key)?.map_or(0, |value| renew(Family::Values, &key, &value));
        }
        if let Some(next) = next {
            return batch.commit().map(|()| *self.reencrypt_from.lock() = next);
        }
        for item in self.records(Family::Copies, &[]) {
            let (key, copy) = item?;
            renew(Family::Copies, &key, &copy);
        }
        batch.commit()?;
        self.adopt(secrets.without_old_generations())
    }

    /// The file comes first, so that no record is ever under a key that a crash would lose.
    fn adopt(&self, secrets: Secrets) -> Result<(), DiskError> {
        self.volume.store_secrets(&secrets)?;
        *self.codec.write() = Codec(Some(secrets));
        *self.reencrypt_from.lock() = Box::default();
        Ok(())
    }
}
