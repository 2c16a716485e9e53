//! The accounts of one store. An entry is booked by its own marks alone, so leaving always undoes entering.

use epsilon_control::report::PolicyUsage;

use crate::entry::{Entry, Lane};
use crate::eviction::Queue;
use crate::rules::Class;

/// The entries of one policy in one capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PoolId {
    pub class: Class,
    pub replica: bool,
}

#[derive(Default)]
pub struct Pool {
    pub entries: u64,
    pub bytes: u64,
    queues: [Queue; 2],
}

#[derive(Default)]
pub struct Account {
    /// Only the counters; the sizes are in the pools.
    pub counters: PolicyUsage,
    /// The policy's `ttl` has changed, and not every key has been brought under it yet.
    pub retime: bool,
    pools: [Pool; 2],
}

#[derive(Default)]
pub struct Books {
    /// By class.
    pub accounts: Vec<Account>,
    pub entries: u64,
    pub used_bytes: u64,
    pub pinned_bytes: u64,
}

impl PoolId {
    #[inline]
    pub fn of(entry: &Entry) -> Self {
        Self { class: entry.class(), replica: entry.is_replica() }
    }
}

impl Pool {
    pub fn evictable_bytes(&self) -> u64 {
        self.queues.iter().map(|queue| queue.bytes).sum()
    }
}

impl Books {
    #[inline]
    pub fn enter(&mut self, entry: &Entry) {
        self.book(entry, 1, entry.cost());
    }

    #[inline]
    pub fn leave(&mut self, entry: &Entry) {
        self.book(entry, 1u64.wrapping_neg(), entry.cost().wrapping_neg());
    }

    #[inline]
    pub fn pool(&self, pool: PoolId) -> &Pool {
        &self.accounts[usize::from(pool.class)].pools[usize::from(pool.replica)]
    }

    #[inline]
    pub fn queue(&mut self, pool: PoolId, lane: Lane) -> &mut Queue {
        &mut self.accounts[usize::from(pool.class)].pools[usize::from(pool.replica)].queues[lane as usize - 1]
    }

    #[inline]
    pub fn counters(&mut self, class: Class) -> &mut PolicyUsage {
        &mut self.accounts[usize::from(class)].counters
    }

    pub fn pools(&self) -> impl Iterator<Item = PoolId> + use<> {
        (0..self.accounts.len() as Class).flat_map(|class| [false, true].map(|replica| PoolId { class, replica }))
    }

    #[inline]
    fn book(&mut self, entry: &Entry, entries: u64, bytes: u64) {
        let add = |total: &mut u64, change: u64| *total = total.wrapping_add(change);
        add(&mut self.entries, entries);
        add(&mut self.used_bytes, bytes);
        let pool = &mut self.accounts[usize::from(entry.class())].pools[usize::from(entry.is_replica())];
        add(&mut pool.entries, entries);
        add(&mut pool.bytes, bytes);
        match entry.lane() {
            Some(lane) => {
                let queue = &mut pool.queues[lane as usize - 1];
                add(&mut queue.entries, entries);
                add(&mut queue.bytes, bytes);
            }
            None => add(&mut self.pinned_bytes, bytes),
        }
    }
}
