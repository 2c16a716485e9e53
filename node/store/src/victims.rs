//! Which pool of a store pays for memory, and what becomes of the key that `eviction` picks there.
//!
//! Discarded entries go first, and then the lowest priority. Within a priority the largest policy pays, so that a small
//! one is not crowded out by a busy one. A primary evicts for its replicas too; a replica drops copies by itself only
//! when they have outgrown their share of the store.

use epsilon_control::policy::EvictionAlgorithm;
use epsilon_replication::Holding;

use crate::Store;
use crate::books::PoolId;
use crate::departures::Departure;
use crate::effect::{Journal, Lapse};
use crate::entry::Backing;
use crate::eviction::Walk;
use crate::store::Spot;

const REPLICA_SHARE_PERCENT: u64 = 115;

/// Comparing all pools takes too long to do for each eviction.
#[derive(Clone, Copy)]
pub(crate) struct Payer {
    pub pool: PoolId,
    steps_left: u64,
}

impl Store {
    /// Frees one entry, or comes nearer to it. Returns `false` if there is nothing to free.
    #[inline]
    pub(crate) fn step_to_free(&mut self, journal: &mut impl Journal) -> bool {
        if self.free_discarded() {
            return true;
        }
        let Some((priority, _)) = self.books.cheapest() else { return false };
        let still_pays = |payer: &Payer| payer.steps_left > 0 && self.books.offers(payer.pool, priority);
        let Some(payer) = self.payer.filter(still_pays).or_else(|| self.choose_payer(priority)) else {
            return false;
        };
        self.payer = Some(Payer { steps_left: payer.steps_left - 1, ..payer });
        self.step_to_evict(payer.pool, journal);
        true
    }

    /// Returns whether there was a discarded entry.
    #[inline]
    pub(crate) fn free_discarded(&mut self) -> bool {
        let Some(entries) = self.discarded.last_mut() else { return false };
        entries.next().inspect(|entry| self.books.leave(entry));
        if entries.len() == 0 {
            self.discarded.pop();
            self.post();
        }
        self.post_if_due();
        true
    }

    /// Evicts one entry of the pool, or clears away some of what stands before it.
    #[inline]
    pub(crate) fn step_to_evict(&mut self, pool: PoolId, journal: &mut impl Journal) {
        let Some(spot) = Walk::new(self, pool).choose() else { return };
        // It may have come under another policy, or another role, since it was queued.
        if self.partitions[spot.partition].review_from.is_some() && self.review(spot, journal) {
            return;
        }
        let entry = self.entry(spot);
        let spills = entry.backing() == Backing::Written;
        if spills && self.tier.reserved.contains(&self.place_of(spot).identity()) {
            // As for any key in use, the search then passes on.
            return self.partitions[spot.partition].table.entry_mut(spot.index).set_frequency(1);
        } else if pool.replica {
            return if spills { self.spill(spot) } else { self.drop_copy(spot, journal) };
        } else if entry.is_expired(self.now_ms) {
            return self.expire(spot, journal);
        }
        let adaptive = self.rules.rule(pool.class).policy.eviction.algorithm == EvictionAlgorithm::Adaptive;
        if let Some(lane) = entry.lane().filter(|_| adaptive) {
            let (identity, pool) = (self.place_of(spot).identity(), self.books.pool_mut(pool));
            pool.history.note_eviction(identity, lane, pool.entries as usize);
        }
        if spills { self.spill(spot) } else { self.evict(spot, journal) }
    }

    /// Drops a key of a partition that this node leads, and the rest of its group with it.
    #[inline]
    pub(crate) fn evict(&mut self, spot: Spot, journal: &mut impl Journal) {
        let entry = self.entry(spot);
        let (class, database) = (entry.class(), entry.database());
        let grouped = self.rules.rule(class).policy.eviction.max_groups_per_owner.map(|_| entry.key().to_vec());
        self.evict_alone(spot, journal);
        if let Some(key) = grouped {
            self.evict_group_of(spot.partition, database, &key, journal);
        }
    }

    #[inline]
    pub(crate) fn evict_alone(&mut self, spot: Spot, journal: &mut impl Journal) {
        let entry = self.entry(spot);
        journal.lapsed(entry.database(), entry.key(), Lapse::Evicted);
        self.books.counters(entry.class()).evictions += 1;
        self.departures.note(self.place_of(spot), Departure::Evicted);
        self.drop_everywhere(spot, journal);
    }

    fn choose_payer(&self, priority: u8) -> Option<Payer> {
        let sides = |class| [false, true].map(|replica| self.books.pool(PoolId { class, replica }).evictable_bytes());
        let candidates = self.books.pools().filter(|&pool| self.books.offers(pool, priority));
        let class = candidates.max_by_key(|pool| sides(pool.class).iter().sum::<u64>())?.class;
        let replica = match sides(class) {
            [_, 0] => false,
            [primary_bytes, replica_bytes] => {
                let count = |led: bool| {
                    let held = self.partitions.iter().filter(|partition| partition.holding != Holding::Nothing);
                    held.filter(|partition| (partition.holding == Holding::Primary) == led).count() as u64
                };
                replica_bytes * count(true) * 100 >= primary_bytes * count(false) * REPLICA_SHARE_PERCENT
                    && (count(false) > 0 || primary_bytes == 0)
            }
        };
        let pool = PoolId { class, replica };
        Some(Payer { pool, steps_left: (self.books.pool(pool).evictable_entries() / 16).clamp(4, 256) })
    }
}
