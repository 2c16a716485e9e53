//! Holding a policy to its `limits.memory` and `limits.entries`, with its own keys.

use epsilon_control::policy::MemoryLimit;

use crate::books::PoolId;
use crate::effect::Journal;
use crate::room::steps_to_free;
use crate::rules::Class;
use crate::tier::MAX_STUB_PERCENT;
use crate::{Key, Store};

pub(crate) const MEMORY_LIMIT: &str = "limits.memory";

/// What a store's part of each quota is worked out from.
#[derive(Default)]
pub(crate) struct Share {
    /// The partitions whose entries are booked as primaries.
    led_partitions: u64,
    /// 0: not known yet, so a percentage limits nothing.
    cluster_capacity_bytes: u64,
}

#[derive(Clone, Copy)]
struct Quota {
    max_bytes: u64,
    max_entries: u64,
}

impl Quota {
    fn broken_by(self, entries: u64, bytes: u64) -> Option<&'static str> {
        (bytes > self.max_bytes).then_some(MEMORY_LIMIT).or((entries > self.max_entries).then_some("limits.entries"))
    }
}

impl Store {
    /// The data budgets of all the cluster's nodes, divided by the number of copies.
    pub fn set_cluster_capacity(&mut self, bytes: u64) {
        self.share.cluster_capacity_bytes = bytes;
    }

    /// A partition that has been handed over counts until its entries have left the books of the primaries.
    pub(crate) fn count_as_led(&mut self, partition: usize, led: bool) {
        let before = std::mem::replace(&mut self.partitions[partition].counts_as_led, led);
        self.share.led_partitions = self.share.led_partitions + u64::from(led) - u64::from(before);
    }

    /// The error is the limit that evicting could not hold.
    pub(crate) fn hold_quota(
        &mut self,
        key: &Key<'_>,
        bytes: u64,
        journal: &mut impl Journal,
    ) -> Result<(), &'static str> {
        let id = PoolId { class: key.class, replica: false };
        let mut quota = self.quota(key.class);
        if self.books.pool(id).entries >= quota.max_entries && self.find(key).is_some() {
            quota.max_entries = u64::MAX;
        }
        if let Some(limit) = quota.broken_by(0, bytes) {
            return Err(limit);
        }
        let before_bytes = self.books.pool(id).bytes;
        for _ in 0..steps_to_free(bytes) {
            let pool = self.books.pool(id);
            let Some(limit) = quota.broken_by(pool.entries + 1, pool.bytes + bytes) else { break };
            if pool.bytes + 2 * bytes <= before_bytes {
                break;
            }
            let (pinned_entries, pinned_bytes) =
                (pool.entries - pool.evictable_entries(), pool.bytes - pool.evictable_bytes());
            if self.free_discarded() {
                continue;
            }
            if self.books.pool(id).disk_entries > 0 {
                self.step_within_tiers(id, limit, journal).then_some(()).ok_or(limit)?;
            } else if let Some(limit) = quota.broken_by(pinned_entries + 1, pinned_bytes + bytes) {
                return Err(limit);
            } else {
                self.step_to_evict(id, journal);
            }
        }
        Ok(())
    }

    /// Brings a policy that is over a limit a step nearer to it. Returns `false` if it is not over, or cannot be helped.
    pub(crate) fn step_to_quota(&mut self, class: Class, journal: &mut impl Journal) -> bool {
        let id = PoolId { class, replica: false };
        let pool = self.books.pool(id);
        match self.quota(class).broken_by(pool.entries, pool.bytes) {
            Some(limit) if pool.disk_entries > 0 => self.step_within_tiers(id, limit, journal),
            Some(_) if pool.evictable_bytes() > 0 => {
                self.step_to_evict(id, journal);
                true
            }
            _ => false,
        }
    }

    /// Leaving values to the disk lowers the bytes, down to those of the stubs. Only shedding lowers the rest.
    fn step_within_tiers(&mut self, id: PoolId, limit: &str, journal: &mut impl Journal) -> bool {
        if limit != MEMORY_LIMIT {
            return self.step_to_shed_from(id.class, journal);
        }
        let is_mostly_stubs = self.books.pool(id).stub_bytes > self.quota(id.class).max_bytes / 100 * MAX_STUB_PERCENT;
        if is_mostly_stubs && self.step_to_shed_from(id.class, journal) {
            return true;
        }
        if self.books.pool(id).evictable_bytes() > 0 {
            self.step_to_evict(id, journal);
            return true;
        }
        !is_mostly_stubs && !self.has_writes_waiting(id.class) && self.step_to_shed_from(id.class, journal)
    }

    pub(crate) fn led_fraction(&self) -> f64 {
        self.share.led_partitions.max(1) as f64 / f64::from(self.layout.partitioning.count())
    }

    /// This store's part: that of the partitions which it leads.
    fn quota(&self, class: Class) -> Quota {
        let Share { led_partitions, cluster_capacity_bytes } = self.share;
        let limits = &self.rules.rule(class).policy.limits;
        let bytes = limits.memory.and_then(|memory| match memory {
            MemoryLimit::Bytes(bytes) => Some(bytes),
            MemoryLimit::Percent(_) if cluster_capacity_bytes == 0 => None,
            MemoryLimit::Percent(percent) => Some(cluster_capacity_bytes / 100 * u64::from(percent)),
        });
        let partitions = u64::from(self.layout.partitioning.count());
        let part = |whole: u64| whole.saturating_mul(led_partitions.max(1)).div_ceil(partitions);
        Quota { max_bytes: bytes.map_or(u64::MAX, part), max_entries: limits.entries.map_or(u64::MAX, part) }
    }
}
