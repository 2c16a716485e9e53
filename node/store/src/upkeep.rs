//! The work that no command waits for, in steps short enough that none is felt.

use std::ops::RangeInclusive;

use epsilon_replication::Holding;

use crate::Store;
use crate::books::PoolId;
use crate::effect::Journal;
use crate::entry::Lane;
use crate::eviction::Walk;
use crate::lifetime::kept_until_ms;
use crate::store::Spot;

/// The entries that one step looks at: about a hundred microseconds' worth.
const STEP_ENTRIES: usize = 512;
/// Freeing an entry waits for memory more than looking at one does.
const STEPS_PER_FREE: usize = 2;
/// Fewer, as each may look at many.
const STEP_EVICTIONS: usize = 128;

impl Store {
    /// Reclaims expired keys, applies new rules and roles to old keys, and returns to the budget and the quotas. Call
    /// it several times a second, and again soon for as long as it returns `true`.
    pub fn upkeep(&mut self, journal: &mut impl Journal) -> bool {
        let mut steps = STEP_ENTRIES;
        while steps > 0 && self.free_discarded() {
            steps = steps.saturating_sub(STEPS_PER_FREE);
        }
        for _ in 0..self.partitions.len() {
            self.tend_partition(self.next_upkeep, &mut steps, journal);
            if steps == 0 {
                break;
            }
            self.next_upkeep = (self.next_upkeep + 1) % self.partitions.len();
        }
        let reviewed = self.partitions.iter().all(|partition| partition.review_from.is_none());
        if reviewed {
            self.books.accounts.iter_mut().for_each(|account| (account.retime, account.repack) = (false, false));
        }
        let mut unfinished = steps == 0;
        self.end_command();
        if self.tier.attached {
            self.end_visits();
            unfinished |= self.shed(STEP_EVICTIONS, journal);
        }
        steps = STEP_EVICTIONS;
        self.post();
        while steps > 0 && self.excess_bytes(0) > 0 && self.cheaper_store().is_none() && self.step_to_free(journal) {
            steps -= 1;
        }
        // Until then, the books count keys that are gone or belong elsewhere.
        let books_are_final = reviewed && self.discarded.is_empty();
        for pool in self.books.pools() {
            self.tend_pool(pool, books_are_final && !pool.replica, &mut steps, journal);
        }
        self.post();
        unfinished || steps == 0
    }

    fn tend_pool(&mut self, pool: PoolId, hold_quota: bool, steps: &mut usize, journal: &mut impl Journal) {
        while hold_quota && *steps > 0 && self.step_to_quota(pool.class, journal) {
            *steps -= 1;
        }
        for lane in [Lane::Probation, Lane::Main] {
            *steps -= Walk::new(self, pool).tidy(lane, *steps);
        }
        let pool = self.books.pool_mut(pool);
        pool.history.forget_if_oversized(pool.entries as usize);
    }

    fn tend_partition(&mut self, partition: usize, steps: &mut usize, journal: &mut impl Journal) {
        self.sweep_partition(partition, steps, journal);
        self.review_partition(partition, steps, journal);
        while *steps > 0
            && let Some(hashes) = self.partitions[partition].deadlines.take_due(self.now_ms)
        {
            for index in self.indexes(partition, hashes, steps) {
                self.check_deadline(Spot { partition, index }, journal);
            }
        }
        if *steps > 0 {
            *steps = steps.saturating_sub(self.partitions[partition].table.shrink_if_sparse() / 16);
        }
    }

    /// Expires the entry, releases it from `ttl.min`, or notes again when it is due.
    fn check_deadline(&mut self, spot: Spot, journal: &mut impl Journal) {
        let (entry, hash) = (self.entry(spot), self.place_of(spot).hash);
        let leads = self.partitions[spot.partition].holding == Holding::Primary;
        let rule = self.rules.rule(entry.class());
        match entry.deadline_ms().filter(|_| leads).map(|deadline_ms| kept_until_ms(entry, deadline_ms, rule)) {
            Some(deadline_ms) if deadline_ms <= self.now_ms => self.expire(spot, journal),
            _ if entry.lane().is_none() => self.rebook(spot, |_| ()),
            Some(deadline_ms) => self.partitions[spot.partition].deadlines.note(hash, deadline_ms, 0),
            None => {}
        }
    }

    /// Of the entries with these hashes, from the back, so that removing one does not move the rest.
    pub(crate) fn indexes(&self, partition: usize, hashes: RangeInclusive<u32>, steps: &mut usize) -> Vec<usize> {
        let entries = self.partitions[partition].table.within(hashes);
        let mut indexes: Vec<_> = entries.inspect(|(_, entry)| entry.prefetch()).map(|(index, _)| index).collect();
        indexes.reverse();
        *steps = steps.saturating_sub(indexes.len().max(1));
        indexes
    }
}
