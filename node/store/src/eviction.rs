//! Which key of a pool goes next. `victims` decides which pool; the algorithms are one to a file.

mod adaptive;
mod ghosts;
mod queue;
mod sampled;

use epsilon_control::policy::{Eviction, EvictionAlgorithm};

pub(crate) use adaptive::History;
use ghosts::Ghosts;
pub(crate) use queue::{Handle, Queue};

use crate::books::PoolId;
use crate::entry::{Entry, Lane};
use crate::store::{Spot, Store};

/// How far down a queue the buckets, and then the entries, are loaded ahead of need.
const BUCKET_LOOKAHEAD: usize = 8;
const ENTRY_LOOKAHEAD: usize = 4;
/// Bounds the pause at a long run of items whose entries are gone.
const MAX_DEAD_ITEMS: usize = 64;
/// The store's tick keeps up with its clock at this rate, and orders the uses within a millisecond.
pub(crate) const TICKS_PER_MS: u64 = 1024;

/// Notes a hit or an overwrite.
#[inline]
pub(crate) fn touch(entry: &mut Entry, eviction: &Eviction, tick: u64, now_ms: u64) {
    // Leaving a hot key's cache line clean saves writing it back.
    if entry.frequency() < Entry::MAX_FREQUENCY {
        entry.set_frequency(entry.frequency() + 1);
    }
    stamp_use(entry, eviction, tick, now_ms);
}

#[inline]
pub(crate) fn stamp_use(entry: &mut Entry, eviction: &Eviction, tick: u64, now_ms: u64) {
    entry.stamp(|stamps| stamps.usage = sampled::used(eviction, stamps.usage, tick, now_ms));
}

/// For `OBJECT FREQ`.
pub(crate) fn frequency(entry: &Entry, eviction: &Eviction, now_ms: u64) -> u8 {
    match entry.stamps().filter(|_| eviction.algorithm == EvictionAlgorithm::Lfu) {
        Some(stamps) => sampled::count(eviction, stamps.usage, now_ms).min(255) as u8,
        None => entry.frequency(),
    }
}

/// The queues of one pool, as an algorithm sees them. Spots stay valid throughout, as nothing is removed.
pub(crate) struct Walk<'a> {
    store: &'a mut Store,
    pool: PoolId,
}

impl<'a> Walk<'a> {
    pub fn new(store: &'a mut Store, pool: PoolId) -> Self {
        Self { store, pool }
    }

    /// Queues an entry that is not on the books yet.
    #[inline]
    pub fn admit(&mut self, spot: Spot) {
        let store = &mut *self.store;
        let (handle, identity) = (store.handle(spot), store.place_of(spot).identity());
        let adaptive = store.rules.rule(self.pool.class).policy.eviction.algorithm == EvictionAlgorithm::Adaptive;
        let pool = store.books.pool_mut(self.pool);
        let lane = if adaptive { pool.history.admit(identity, pool.entries as usize) } else { Lane::Main };
        let queue = store.books.queue(self.pool, lane);
        store.partitions[spot.partition].table.entry_mut(spot.index).set_lane(Some(lane), queue.push(handle));
        match lane {
            Lane::Probation => adaptive::end_burst(self),
            Lane::Main if !adaptive => queue.shuffle_last(&mut store.random),
            Lane::Main => {}
        }
    }

    /// `None` if the pool is empty, or if the search was cut short. The next one goes on from there.
    pub fn choose(&mut self) -> Option<Spot> {
        let eviction = self.store.rules.rule(self.pool.class).policy.eviction.clone();
        match eviction.algorithm {
            // The keys of a `Never` policy are queued only if it had another algorithm until lately.
            EvictionAlgorithm::Adaptive | EvictionAlgorithm::Never => adaptive::choose(self),
            _ => sampled::choose(self, &eviction),
        }
    }

    /// Passes up to `steps` items through a cluttered queue, dropping those that lead nowhere. Returns how many.
    pub fn tidy(&mut self, lane: Lane, steps: usize) -> usize {
        let mut taken = 0;
        while taken < steps && self.queue(lane).is_cluttered() {
            match self.resolve_front(lane) {
                Some(spot) => self.requeue(spot, lane, self.entry(spot).frequency()),
                None => self.queue(lane).advance(),
            }
            taken += 1;
        }
        taken
    }

    /// The first entry of a lane, if it is near. It stays first until it is requeued or removed.
    #[inline]
    fn front(&mut self, lane: Lane) -> Option<Spot> {
        for _ in 0..MAX_DEAD_ITEMS {
            self.queue(lane).ahead(0)?;
            match self.resolve_front(lane) {
                Some(spot) => return Some(spot),
                None => self.queue(lane).advance(),
            }
        }
        None
    }

    #[inline]
    fn resolve_front(&mut self, lane: Lane) -> Option<Spot> {
        let queue = self.queue(lane);
        let (far, near) = (queue.ahead(BUCKET_LOOKAHEAD), queue.ahead(ENTRY_LOOKAHEAD));
        let (handle, lap) = queue.front()?;
        self.prefetch(far, near);
        self.resolve(lane, handle, lap)
    }

    /// The bucket of one item, and the entry of a nearer one.
    #[inline]
    fn prefetch(&self, far: Option<Handle>, near: Option<Handle>) {
        let store = &*self.store;
        if let Some((partition, hashes)) = far.map(|handle| store.unpack(handle)) {
            store.partitions[partition].table.prefetch_bucket(*hashes.start());
        }
        if let Some((partition, hashes)) = near.map(|handle| store.unpack(handle)) {
            store.partitions[partition].table.prefetch_entry(*hashes.start(), *hashes.end());
        }
    }

    #[inline]
    fn resolve(&self, lane: Lane, handle: Handle, lap: bool) -> Option<Spot> {
        let store = &*self.store;
        let (partition, hashes) = store.unpack(handle);
        let waits_here =
            |entry: &Entry| entry.lane() == Some(lane) && entry.lap() == lap && PoolId::of(entry) == self.pool;
        let found = store.partitions[partition].table.within(hashes).find(|(_, entry)| waits_here(entry));
        found.map(|(index, _)| Spot { partition, index })
    }

    /// Moves the entry that is first in its lane to the back of `lane`.
    #[inline]
    fn requeue(&mut self, spot: Spot, lane: Lane, frequency: u8) {
        let handle = self.store.handle(spot);
        let entry = self.store.partitions[spot.partition].table.entry_mut(spot.index);
        let books = &mut self.store.books;
        if let Some(from) = entry.lane() {
            books.queue(self.pool, from).advance();
            if from != lane {
                books.transfer(entry, from, lane);
            }
        }
        entry.set_lane(Some(lane), books.queue(self.pool, lane).push(handle));
        entry.set_frequency(frequency);
    }

    #[inline]
    fn entry(&self, spot: Spot) -> &Entry {
        self.store.entry(spot)
    }

    #[inline]
    fn bytes(&mut self, lane: Lane) -> u64 {
        self.queue(lane).bytes
    }

    #[inline]
    fn queue(&mut self, lane: Lane) -> &mut Queue {
        self.store.books.queue(self.pool, lane)
    }
}
