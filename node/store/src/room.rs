//! Holding the budget and the quotas: whether a write may go ahead, and which pool pays for it.
//!
//! Lower priorities go first. Within a priority the largest pool goes first, so that a small policy is not crowded out
//! by a busy one. A primary evicts for its replicas too; a replica drops copies by itself only when they have outgrown
//! their share of the node.

use std::cmp::Reverse;

use epsilon_control::policy::MemoryLimit;
use epsilon_replication::Holding;

use crate::books::PoolId;
use crate::effect::Journal;
use crate::entry::Lane;
use crate::eviction::Walk;
use crate::ledger::Offer;
use crate::{Key, Store};

/// What an entry costs beyond its key and value, about.
const ENTRY_OVERHEAD_BYTES: u64 = 64;
/// The ledger is told once this much has changed.
const POSTING_BYTES: u64 = 8 << 10;
/// How many evictions one ranking of the pools is good for.
const EVICTIONS_PER_RANKING: u32 = 64;
const REPLICA_SHARE_PERCENT: u64 = 115;

/// The answer to a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Made,
    /// Call [`Store::give_way`] on that store, and then ask again.
    Elsewhere(usize),
    /// Nothing may be evicted.
    Exhausted,
    /// The policy is at this limit, and none of its keys may be evicted.
    OverQuota(&'static str),
}

#[derive(Default)]
pub(crate) struct Victims {
    /// The first to pay is last.
    ranking: Vec<PoolId>,
    offer: Option<Offer>,
    evictions_left: u32,
    /// The partitions that this store leads.
    led: u64,
    /// What quotas given as a percentage are a part of.
    cluster_capacity_bytes: u64,
}

impl Victims {
    pub fn forget(&mut self) {
        self.evictions_left = 0;
    }
}

impl Store {
    /// The data budgets of all the cluster's nodes, divided by the number of copies.
    pub fn set_cluster_capacity(&mut self, bytes: u64) {
        self.victims.cluster_capacity_bytes = bytes;
    }

    /// Evicts what it takes to add about `bytes` under `key`. It frees little more than that even if the store is far
    /// over its budget, which upkeep then sees to, so no write waits long.
    #[inline]
    pub fn make_room(&mut self, key: &Key<'_>, bytes: usize, journal: &mut impl Journal) -> Room {
        let bytes = bytes as u64 + ENTRY_OVERHEAD_BYTES;
        let limits = &self.rules.rule(key.class).policy.limits;
        if (limits.memory.is_some() || limits.entries.is_some())
            && let Err(limit) = self.hold_quota(key, bytes, journal)
        {
            return Room::OverQuota(limit);
        }
        if self.excess_bytes(bytes) == 0 { Room::Made } else { self.hold_budget(bytes, journal) }
    }

    /// Frees about `bytes`, because another store needs them or replicas have grown.
    pub fn give_way(&mut self, bytes: u64, journal: &mut impl Journal) {
        let goal_bytes = self.books.used_bytes.saturating_sub(bytes.max(POSTING_BYTES));
        while self.books.used_bytes > goal_bytes && self.free_one(journal) {}
        self.post();
    }

    /// By how much the node would be over its budget with `added_bytes` more.
    #[inline]
    pub fn excess_bytes(&mut self, added_bytes: u64) -> u64 {
        if self.books.used_bytes.abs_diff(self.posted_bytes.0) >= POSTING_BYTES {
            self.post();
        }
        let used_bytes = (self.ledger.used_bytes() + self.books.used_bytes).saturating_sub(self.posted_bytes.0);
        (used_bytes + added_bytes).saturating_sub(self.ledger.budget_bytes())
    }

    /// The store that should pay instead of this one.
    pub fn cheaper_store(&mut self) -> Option<usize> {
        if self.layout.stores() == 1 || !self.discarded.is_empty() {
            return None;
        }
        if self.victims.evictions_left == 0 {
            self.rank_pools();
        }
        self.ledger.better_than(self.number, self.victims.offer)
    }

    pub(crate) fn post(&mut self) {
        let now = (self.books.used_bytes, self.books.pinned_bytes);
        let before = std::mem::replace(&mut self.posted_bytes, now);
        self.ledger.post(now.0.wrapping_sub(before.0), now.1.wrapping_sub(before.1));
    }

    fn hold_budget(&mut self, bytes: u64, journal: &mut impl Journal) -> Room {
        // Evicting all the rest would not help, so nothing is evicted.
        if self.discarded.is_empty() && self.ledger.pinned_bytes() + bytes > self.ledger.budget_bytes() {
            self.post();
            if self.ledger.pinned_bytes() + bytes > self.ledger.budget_bytes() {
                return Room::Exhausted;
            }
        }
        if let Some(store) = self.cheaper_store() {
            return Room::Elsewhere(store);
        }
        let goal_bytes = self.books.used_bytes.saturating_sub(2 * bytes);
        while self.excess_bytes(bytes) > 0 && (self.books.used_bytes > goal_bytes || goal_bytes == 0) {
            if !self.free_one(journal) {
                return self.ledger.better_than(self.number, None).map_or(Room::Exhausted, Room::Elsewhere);
            }
        }
        Room::Made
    }

    fn hold_quota(&mut self, key: &Key<'_>, bytes: u64, journal: &mut impl Journal) -> Result<(), &'static str> {
        let pool = PoolId { class: key.class, replica: false };
        let (max_bytes, _) = self.quota(pool);
        if bytes > max_bytes {
            return Err("limits.memory");
        }
        let goal_bytes = self.books.pool(pool).bytes.saturating_sub(2 * bytes);
        while let Some(limit) = self.exceeded_limit(pool, u64::from(self.find(key).is_none()), bytes) {
            if !self.free_discarded() && !self.evict_from(pool, journal) {
                return Err(limit);
            }
            if self.books.pool(pool).bytes < goal_bytes {
                break;
            }
        }
        Ok(())
    }

    /// Which limit the pool would break with so much more.
    pub(crate) fn exceeded_limit(&mut self, pool: PoolId, entries: u64, bytes: u64) -> Option<&'static str> {
        let (max_bytes, max_entries) = self.quota(pool);
        let pool = self.books.pool(pool);
        let too_large = (pool.bytes + bytes > max_bytes).then_some("limits.memory");
        too_large.or((pool.entries + entries > max_entries).then_some("limits.entries"))
    }

    /// This store's part of a policy's bytes and entries: that of the partitions which it leads.
    fn quota(&mut self, pool: PoolId) -> (u64, u64) {
        if self.victims.evictions_left == 0 {
            self.rank_pools();
        }
        let limits = &self.rules.rule(pool.class).policy.limits;
        let bytes = limits.memory.map(|memory| match memory {
            MemoryLimit::Bytes(bytes) => bytes,
            MemoryLimit::Percent(percent) => self.victims.cluster_capacity_bytes / 100 * u64::from(percent),
        });
        let partitions = u64::from(self.layout.partitioning.count());
        let part = |whole: u64| whole.saturating_mul(self.victims.led.max(1)).div_ceil(partitions);
        (bytes.map_or(u64::MAX, part), limits.entries.map_or(u64::MAX, part))
    }

    /// Returns whether anything could be freed.
    pub(crate) fn free_one(&mut self, journal: &mut impl Journal) -> bool {
        if self.free_discarded() {
            return true;
        }
        let mut fresh = false;
        loop {
            if !fresh && (self.victims.evictions_left == 0 || self.victims.ranking.is_empty()) {
                self.rank_pools();
                fresh = true;
            }
            let Some(&pool) = self.victims.ranking.last() else {
                self.victims.offer = None;
                self.ledger.offer(self.number, None);
                return false;
            };
            if self.evict_from(pool, journal) {
                self.victims.evictions_left -= 1;
                return true;
            }
            // Before a dearer pool pays, the cheaper ones that have filled since the ranking get their turn.
            self.victims.ranking.pop();
            if !fresh {
                self.victims.forget();
            }
        }
    }

    pub(crate) fn free_discarded(&mut self) -> bool {
        while let Some(entries) = self.discarded.last_mut() {
            match entries.next() {
                Some(entry) => {
                    self.books.leave(&entry);
                    return true;
                }
                None => drop(self.discarded.pop()),
            }
        }
        false
    }

    #[inline]
    pub(crate) fn evict_from(&mut self, pool: PoolId, journal: &mut impl Journal) -> bool {
        let spot = loop {
            let Some(spot) = Walk::new(self, pool).choose() else { return false };
            // It may have come under another policy, or another role, since it was queued.
            if self.partitions[spot.partition].review_from.is_none() || !self.review(spot, journal) {
                break spot;
            }
        };
        let entry = self.entry(spot);
        if pool.replica {
            self.partitions[spot.partition].partial = true;
            self.take(spot);
        } else if entry.is_expired(self.now_ms) {
            self.expire(spot, journal);
        } else {
            if entry.lane() == Some(Lane::Probation) {
                self.ghosts.remember(self.place_of(spot).identity(), self.books.entries as usize);
            }
            self.books.counters(pool.class).evictions += 1;
            self.drop_everywhere(spot, journal);
        }
        true
    }

    pub(crate) fn rank_pools(&mut self) {
        let count =
            |wanted: fn(Holding) -> bool| self.partitions.iter().filter(|held| wanted(held.holding)).count() as u64;
        let led = count(|holding| holding == Holding::Primary);
        let followed = count(|holding| matches!(holding, Holding::Replica { .. }));
        self.victims.led = led;

        let books = &self.books;
        let bytes = |pool: PoolId| books.pool(pool).evictable_bytes();
        let priority = |pool: PoolId| self.rules.rule(pool.class).policy.eviction.priority;
        let outgrown = |class| {
            let [primary, replica] = [false, true].map(|replica| bytes(PoolId { class, replica }));
            replica * led * 100 >= primary * followed * REPLICA_SHARE_PERCENT
        };
        let ranking = &mut self.victims.ranking;
        ranking.clear();
        ranking.extend(books.pools().filter(|&pool| bytes(pool) > 0));
        ranking.sort_by_cached_key(|&pool| {
            let whole_bytes = bytes(pool) + bytes(PoolId { replica: !pool.replica, ..pool });
            (Reverse(priority(pool)), whole_bytes, pool.replica == outgrown(pool.class))
        });
        self.victims.offer = ranking.last().map(|&first| {
            let peers = ranking.iter().filter(|&&pool| priority(pool) == priority(first));
            Offer { priority: priority(first), bytes: peers.map(|&pool| bytes(pool)).sum() }
        });
        self.victims.evictions_left = EVICTIONS_PER_RANKING.max(ranking.len() as u32);
        self.ledger.offer(self.number, self.victims.offer);
    }
}
