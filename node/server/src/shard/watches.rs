//! The keys of a shard that some client has under `WATCH`.
//!
//! `WATCH` gets a key's stamp, and `EXEC` goes ahead only if the key still has it. A write takes the stamp away. So
//! does anything else that could hide a write, such as a change of owner or a full table, which makes forgetting safe.

use epsilon_control::PartitionId;
use epsilon_store::Key;
use indexmap::IndexMap;

const MAX_KEYS: usize = 16 << 10;
/// Nobody says when a watch has ended.
const MAX_AGE_MS: u64 = 600_000;
const SWEEP_INTERVAL_MS: u64 = 10_000;

/// Two keys with one name can only abort each other's transactions.
type Name = (PartitionId, u64);

#[derive(Default)]
pub struct Watches {
    /// Each stamp, and when it was last asked for.
    stamps: IndexMap<Name, (u64, u64)>,
    swept_ms: u64,
}

impl Watches {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.stamps.is_empty()
    }

    /// Whether the key exists is part of its stamp, which covers expiry, eviction and flushes.
    pub fn stamp(&mut self, key: &Key<'_>, exists: bool, now_ms: u64) -> i64 {
        let name = name(key.place.partition, key.database, key.bytes);
        if self.stamps.len() >= MAX_KEYS && !self.stamps.contains_key(&name) {
            self.stamps.swap_remove_index(fastrand::usize(..MAX_KEYS));
        }
        let (stamp, asked_ms) = self.stamps.entry(name).or_insert_with(|| (fastrand::u64(..), now_ms));
        *asked_ms = now_ms;
        (*stamp << 1 | u64::from(exists)) as i64
    }

    pub fn changed(&mut self, partition: PartitionId, database: u8, key: &[u8]) {
        self.stamps.swap_remove(&name(partition, database, key));
    }

    pub fn forget(&mut self, is_forgotten: impl Fn(PartitionId) -> bool) {
        self.stamps.retain(|&(partition, _), _| !is_forgotten(partition));
    }

    pub fn sweep(&mut self, now_ms: u64) {
        if now_ms.abs_diff(self.swept_ms) >= SWEEP_INTERVAL_MS {
            self.swept_ms = now_ms;
            self.stamps.retain(|_, (_, asked_ms)| now_ms.abs_diff(*asked_ms) < MAX_AGE_MS);
        }
    }
}

fn name(partition: PartitionId, database: u8, key: &[u8]) -> Name {
    (partition, xxhash_rust::xxh3::xxh3_64_with_seed(key, database.into()))
}
