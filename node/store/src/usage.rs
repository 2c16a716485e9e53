//! The store's figures.

use epsilon_control::report::{HitCurve, PolicyUsage, Usage};
use epsilon_replication::Holding;
use epsilon_values::DATABASES;

use crate::Store;
use crate::books::PoolId;

/// What a node holds, by capacity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    pub primary_partitions: u64,
    pub replica_partitions: u64,
    pub primary_keys: [u64; DATABASES as usize],
    pub expiring_primary_keys: [u64; DATABASES as usize],
    pub replica_keys: u64,
}

impl Store {
    /// Adds all but the budget and the hit curve.
    pub fn add_usage(&self, usage: &mut Usage) {
        usage.used_bytes += self.books.used_bytes;
        usage.unevictable_bytes += self.books.pinned_bytes;
        for ((class, rule), account) in self.rules.classes().zip(&self.books.accounts) {
            let pool = self.books.pool(PoolId { class, replica: false });
            usage.primary_bytes += pool.bytes;
            usage.unevictable_primary_bytes += pool.bytes - pool.evictable_bytes();
            let total = usage.policies.entry(rule.policy.name.clone()).or_default();
            let (l3_entries, l3_bytes) = (pool.disk_entries, pool.disk_bytes);
            *total +=
                PolicyUsage { entries: pool.entries, bytes: pool.bytes, l3_entries, l3_bytes, ..account.counters };
        }
        if let Some(disk) = &mut usage.disk {
            disk.used_bytes += self.books.disk_bytes;
            disk.corrupt_entries += self.tier.corrupt_entries;
        }
    }

    pub fn add_census(&self, census: &mut Census) {
        for partition in &self.partitions {
            match partition.holding {
                Holding::Nothing => {}
                Holding::Replica { .. } => {
                    census.replica_partitions += 1;
                    census.replica_keys += partition.table.len() as u64;
                }
                Holding::Primary => {
                    census.primary_partitions += 1;
                    let counts = census.primary_keys.iter_mut().zip(partition.keys_by_database);
                    let expiring = census.expiring_primary_keys.iter_mut().zip(partition.expiring_by_database);
                    counts.chain(expiring).for_each(|(total, keys)| *total += u64::from(keys));
                }
            }
        }
    }

    /// `budget_bytes` is what this store's primaries can have, and `elapsed_ms` the time since the last call.
    pub fn hit_curve(&mut self, budget_bytes: u64, elapsed_ms: u64) -> HitCurve {
        self.curve.count_reads(std::mem::take(&mut self.reads));
        self.curve.age(elapsed_ms);
        self.curve.curve(budget_bytes)
    }
}
