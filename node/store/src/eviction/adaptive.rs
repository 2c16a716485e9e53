//! S3-FIFO. A new key waits on probation, and moves to the main queue only if it is used there or comes back soon after
//! its eviction. A scan therefore passes through probation and leaves the rest alone.
//!
//! Two things are added. The share of probation follows the traffic, as in ARC: it moves towards the queue that would
//! have had more hits had it been a little longer. And uses just after a key's arrival do not count, as in 2Q, since
//! they are mostly the same request at work and say little of the future.

use super::{BUCKET_LOOKAHEAD, ENTRY_LOOKAHEAD, Ghosts, Walk};
use crate::entry::Lane;
use crate::store::Spot;

const FIRST_PROBATION_SHARE: f64 = 0.1;
const MIN_PROBATION_SHARE: f64 = 0.02;
const MAX_PROBATION_SHARE: f64 = 0.6;
/// "A little longer" is by one in so many of the pool's entries.
const NEAR_MISS_DIVISOR: usize = 32;
/// How far one near miss moves the border between the queues.
const STEP_ENTRIES: f64 = 2.0;
/// "Just after" is before so many more keys have come.
const MAX_BURST_KEYS: u64 = 256;
/// Bounds the pause when nearly every key has been used.
const MAX_STEPS: usize = 64;

/// What a pool has learnt from its evictions. It holds no memory before the first.
pub struct History {
    probation_share: f64,
    /// Evicted on probation, about as many as the pool has entries.
    ghosts: Ghosts,
    /// By lane, the last few that were evicted from it.
    near_misses: [Ghosts; 2],
}

impl Default for History {
    fn default() -> Self {
        Self { probation_share: FIRST_PROBATION_SHARE, ghosts: Ghosts::default(), near_misses: Default::default() }
    }
}

impl History {
    /// `entries` is the size of the pool, here and below.
    #[inline]
    pub fn note_eviction(&mut self, identity: u64, lane: Lane, entries: usize) {
        if lane == Lane::Probation {
            self.ghosts.remember(identity, entries);
        }
        self.near_misses[lane as usize - 1].remember(identity, entries / NEAR_MISS_DIVISOR);
    }

    /// The lane that a new key joins.
    #[inline]
    pub fn admit(&mut self, identity: u64, entries: usize) -> Lane {
        for (near_misses, step_entries) in self.near_misses.iter_mut().zip([STEP_ENTRIES, -STEP_ENTRIES]) {
            if near_misses.take(identity) {
                let share = self.probation_share + step_entries / entries.max(1) as f64;
                self.probation_share = share.clamp(MIN_PROBATION_SHARE, MAX_PROBATION_SHARE);
            }
        }
        if self.ghosts.take(identity) { Lane::Main } else { Lane::Probation }
    }

    pub fn forget_if_oversized(&mut self, entries: usize) {
        if self.ghosts.is_oversized(entries) {
            *self = Self::default();
        }
    }

    #[inline]
    pub fn prefetch(&self, identity: u64) {
        self.ghosts.prefetch(identity);
    }
}

/// After a key has joined probation, forgets the uses so far of the key that came a burst before it.
#[inline]
pub(super) fn end_burst(walk: &mut Walk<'_>) {
    let pool = walk.store.books.pool(walk.pool);
    if pool.history.ghosts.is_empty() {
        return;
    }
    let max_keys = (pool.entries / 50).min(MAX_BURST_KEYS);
    let queue = walk.queue(Lane::Probation);
    let keys = max_keys.min(queue.entries / 4) as usize;
    let [far, near] = [BUCKET_LOOKAHEAD, ENTRY_LOOKAHEAD].map(|ahead| Some(queue.behind(keys.checked_sub(ahead)?)?.0));
    let item = queue.behind(keys).filter(|_| keys > 0);
    walk.prefetch(far, near);
    if let Some(spot) = item.and_then(|(handle, lap)| walk.resolve(Lane::Probation, handle, lap)) {
        walk.store.partitions[spot.partition].table.entry_mut(spot.index).set_frequency(0);
    }
}

pub(super) fn choose(walk: &mut Walk<'_>) -> Option<Spot> {
    let pool = walk.store.books.pool(walk.pool);
    let probation_bytes = (pool.evictable_bytes() as f64 * pool.history.probation_share) as u64;
    for _ in 0..MAX_STEPS {
        let lane = if walk.bytes(Lane::Probation) > probation_bytes { Lane::Probation } else { Lane::Main };
        let spot = walk.front(lane)?;
        match (lane, walk.entry(spot).frequency()) {
            (_, 0) => return Some(spot),
            (Lane::Probation, _) => walk.requeue(spot, Lane::Main, 0),
            (Lane::Main, frequency) => walk.requeue(spot, Lane::Main, frequency - 1),
        }
    }
    None
}
