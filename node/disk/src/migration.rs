//! Encrypting a volume that was written without keys.
//!
//! RocksDB leaves keys' text in its manifest and logs, so the records move to a new database and the old one is then
//! removed whole. They move in stages, each deleted from the old once the new has synced it: there need not be room
//! for both, and a start that is cut short is taken up by the next. Nothing is served before the last stage.

use rocksdb::ErrorKind;

use crate::codec::Family;
use crate::database::BULK_BATCH_BYTES;
use crate::{Batch, Disk, DiskError, Read};

const STAGES: u64 = 16;
const MIN_STAGE_BYTES: u64 = 4 << 20;

/// Returns how many records were corrupt.
pub fn run(plain: &Disk, encrypted: &Disk) -> Result<u64, DiskError> {
    let stored_bytes =
        plain.database.property_int_value_cf(plain.family(Family::Values), "rocksdb.live-sst-files-size")?;
    let (stage_bytes, mut corrupt) = ((stored_bytes.unwrap_or(0) / STAGES).max(MIN_STAGE_BYTES), 0);
    while move_stage(plain, encrypted, stage_bytes as usize, &mut corrupt)? {}
    Ok(corrupt)
}

/// Returns whether there is more to move.
pub fn move_stage(plain: &Disk, encrypted: &Disk, stage_bytes: usize, corrupt: &mut u64) -> Result<bool, DiskError> {
    let (mut batch, mut moved_bytes, mut next) = (Batch::new(encrypted), 0, None);
    for item in plain.records(Family::Summaries, &[]) {
        let (key, record) = match item {
            Ok(item) => item,
            Err(error) if error.kind() == ErrorKind::Corruption => {
                *corrupt += 1;
                break;
            }
            Err(error) => return Err(error.into()),
        };
        if moved_bytes + batch.bytes() >= stage_bytes {
            next = Some(key);
            break;
        }
        let content = plain.codec.read().open(Family::Summaries, &key, &record);
        let listed = content.as_ref().and_then(|content| plain.codec.read().split_summary(&key, content));
        match listed.map(|(name, summary)| plain.read(name).map(|value| (name, summary, value))).transpose()? {
            Some((name, summary, Read::Found(stored))) => {
                batch.put(name, summary, Some(&stored.value));
                batch.append(name, 0, &stored.deltas);
            }
            _ => *corrupt += 1,
        }
        if batch.bytes() >= BULK_BATCH_BYTES {
            moved_bytes += batch.bytes();
            std::mem::replace(&mut batch, Batch::new(encrypted)).commit()?;
        }
    }
    let Some(next) = next else {
        plain.copies().into_iter().for_each(|copy| batch.set_copy(copy.partition, Some(copy)));
        return batch.commit().map(|()| false);
    };
    batch.commit()?;
    let mut moved = Batch::new(plain);
    moved.delete_range(&[], &next);
    moved.commit()?;
    for family in [Family::Summaries, Family::Values] {
        plain.database.compact_range_cf(plain.family(family), None::<&[u8]>, Some(&next));
    }
    Ok(true)
}
