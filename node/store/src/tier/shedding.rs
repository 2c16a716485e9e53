//! Dropping keys that are on disk: when the disk is full, when their stubs fill the memory, or when a policy has more
//! of them than `limits.entries`.
//!
//! A hand goes round the tables, and of each few keys that may go it drops the one that left memory first. It takes
//! only keys of the lowest priority, until a whole round has found none.

use epsilon_replication::Holding;

use super::Gate;
use crate::Store;
use crate::effect::Journal;
use crate::entry::{Backing, Entry};
use crate::lifetime::protected_until_ms;
use crate::rules::Class;
use crate::store::Spot;

const SAMPLE_KEYS: usize = 8;
/// Bounds one step, in a table where few keys may go.
const MAX_LOOKS: usize = 128;
/// Stubs may take this much of the memory budget before keys are dropped for it.
const MAX_STUB_PERCENT: u64 = 85;
/// Shedding starts here, so that it is mostly done before a write would have to wait for it.
const SHEDDING_PERCENT: u64 = 95;
/// A round that found nothing is believed for this long.
const RETRY_MS: u64 = 1000;

#[derive(Default)]
pub(super) struct Sweep {
    partition: usize,
    hash: u32,
    /// The partitions that the hand has finished since it last found a key.
    barren_partitions: usize,
    /// Keys up to this priority had none that may go.
    spent_priority: u8,
    /// When nothing at all could go, or the priorities were last tried from the lowest.
    stuck: bool,
    began_ms: u64,
}

impl Store {
    /// Returns whether there is more to do.
    pub(crate) fn shed(&mut self, steps: &mut usize, journal: &mut impl Journal) -> bool {
        let sweep = &mut self.tier.shedding;
        if self.now_ms >= sweep.began_ms + RETRY_MS && sweep.barren_partitions == 0 {
            (sweep.spent_priority, sweep.began_ms) = (0, self.now_ms);
        }
        while *steps > 0 && self.is_crowded() {
            *steps -= 1;
            let on_disk = self.books.pools().filter(|&pool| self.books.pool(pool).disk_entries > 0);
            let rules = on_disk.map(|pool| self.rules.rule(pool.class)).filter(|rule| rule.may_evict(true));
            let priorities = rules.map(|rule| rule.policy.eviction.priority);
            let Some(priority) = priorities.filter(|&priority| priority > self.tier.shedding.spent_priority).min()
            else {
                self.tier.shedding.stuck = true;
                return false;
            };
            if self.shed_one(|store, class| store.rules.rule(class).policy.eviction.priority == priority, journal) {
                self.tier.shedding.stuck = false;
            } else if self.tier.shedding.barren_partitions > self.partitions.len() {
                (self.tier.shedding.spent_priority, self.tier.shedding.barren_partitions) = (priority, 0);
            }
        }
        self.tier.shedding.stuck &= *steps == 0;
        *steps == 0
    }

    /// Moves the hand on, and returns whether that dropped a key of a `wanted` class.
    pub(crate) fn shed_one(&mut self, wanted: impl Fn(&Self, Class) -> bool, journal: &mut impl Journal) -> bool {
        let Sweep { partition, hash, .. } = self.tier.shedding;
        // A primary sheds for its replicas, unless they are what fills this node.
        let may_shed = self.partitions[partition].holding == Holding::Primary || self.is_over(100);
        let mut entries = self.partitions[partition].table.from(hash).filter(|_| may_shed);
        let may_go = |entry: &Entry| {
            let rule = self.rules.rule(entry.class());
            entry.backing() != Backing::None
                && wanted(self, entry.class())
                && rule.may_evict(entry.deadline_ms().is_some())
                && protected_until_ms(entry, &rule.policy.ttl, self.now_ms).is_none()
        };
        let sample = entries.by_ref().take(MAX_LOOKS).filter(|(.., entry)| may_go(entry)).take(SAMPLE_KEYS);
        let oldest = sample.min_by_key(|(.., entry)| entry.stub().map_or(u32::MAX, |stub| stub.left_s));
        let (victim, next) =
            (oldest.map(|(index, ..)| Spot { partition, index }), entries.next().map(|(_, hash, _)| hash));
        drop(entries);

        let sweep = &mut self.tier.shedding;
        sweep.hash = next.unwrap_or(0);
        if next.is_none() {
            sweep.partition = (partition + 1) % self.partitions.len();
            sweep.barren_partitions += 1;
        }
        let Some(spot) = victim else { return false };
        sweep.barren_partitions = 0;
        if self.partitions[partition].holding == Holding::Primary {
            self.evict(spot, journal);
        } else {
            self.drop_copy(spot, journal);
        }
        true
    }

    pub(super) fn space_gate(&self) -> Gate {
        match self.is_over(100) {
            false => Gate::Open,
            true if self.tier.shedding.stuck => Gate::Full,
            true => Gate::Wait,
        }
    }

    fn is_crowded(&self) -> bool {
        let stub_share_bytes = self.ledger.budget_bytes() / 100 * MAX_STUB_PERCENT / self.layout.stores() as u64;
        self.discarded.is_empty() && (self.is_over(SHEDDING_PERCENT) || self.books.stub_bytes > stub_share_bytes)
    }

    fn is_over(&self, percent: u64) -> bool {
        self.tier.budget_bytes.is_some_and(|budget_bytes| self.books.disk_bytes > budget_bytes / 100 * percent)
    }
}
