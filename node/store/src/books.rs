//! The accounts of one store. An entry is booked by its own marks alone, so leaving always undoes entering.

use epsilon_control::report::PolicyUsage;

use crate::entry::{Backing, Entry, Lane};
use crate::eviction::{History, Queue};
use crate::form::Form;
use crate::rate::Allowance;
use crate::rules::{Class, Rulebook};
use crate::tier::Hand;

pub const MAX_PRIORITY: u8 = 10;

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
    /// Those that are on disk, or on their way there.
    pub disk_entries: u64,
    pub disk_bytes: u64,
    pub stub_bytes: u64,
    pub history: History,
    queues: [Queue; 2],
}

#[derive(Default)]
pub struct Account {
    /// Only the counters; the sizes are in the pools.
    pub counters: PolicyUsage,
    /// The policy's `ttl` has changed, and not every key has been brought under it yet.
    pub retime: bool,
    /// Likewise its `compression`.
    pub repack: bool,
    pub allowance: Allowance,
    /// Sheds for the policy's own limits.
    pub hand: Hand,
    pub priority: u8,
    pools: [Pool; 2],
}

#[derive(Default)]
pub struct Books {
    /// By class.
    pub accounts: Vec<Account>,
    pub entries: u64,
    pub used_bytes: u64,
    pub pinned_bytes: u64,
    pub disk_bytes: u64,
    /// The memory of the entries whose values are on disk only.
    pub stub_bytes: u64,
    /// By priority.
    evictable_bytes: [u64; MAX_PRIORITY as usize + 1],
    /// A priority has gained its first evictable entry or lost its last, and the other stores have not been told.
    pub priorities_changed: bool,
}

impl PoolId {
    #[inline]
    pub fn of(entry: &Entry) -> Self {
        Self { class: entry.class(), replica: entry.is_replica() }
    }
}

impl Pool {
    pub fn evictable_entries(&self) -> u64 {
        self.queues.iter().map(|queue| queue.entries).sum()
    }

    #[inline]
    pub fn evictable_bytes(&self) -> u64 {
        self.queues.iter().map(|queue| queue.bytes).sum()
    }
}

impl Books {
    /// Opens an account for each new class, and takes up the priorities.
    pub fn follow(&mut self, rules: &Rulebook) {
        self.accounts.resize_with(rules.classes().len(), Account::default);
        self.evictable_bytes.fill(0);
        for (account, (_, rule)) in self.accounts.iter_mut().zip(rules.classes()) {
            account.priority = rule.policy.eviction.priority.clamp(1, MAX_PRIORITY);
            self.evictable_bytes[usize::from(account.priority)] +=
                account.pools.iter().map(Pool::evictable_bytes).sum::<u64>();
        }
    }

    /// The lowest priority that has something to evict, and how many bytes.
    #[inline]
    pub fn cheapest(&self) -> Option<(u8, u64)> {
        let priority = self.evictable_bytes.iter().position(|&bytes| bytes > 0)?;
        Some((priority as u8, self.evictable_bytes[priority]))
    }

    /// Whether the pool has something to evict at this priority.
    #[inline]
    pub fn offers(&self, pool: PoolId, priority: u8) -> bool {
        self.accounts[usize::from(pool.class)].priority == priority && self.pool(pool).evictable_bytes() > 0
    }

    /// For an entry that changes its lane and nothing else.
    #[inline]
    pub fn transfer(&mut self, entry: &Entry, from: Lane, to: Lane) {
        let (pool, bytes) = (PoolId::of(entry), entry.cost());
        let from = self.queue(pool, from);
        (from.entries, from.bytes) = (from.entries - 1, from.bytes - bytes);
        let to = self.queue(pool, to);
        (to.entries, to.bytes) = (to.entries + 1, to.bytes + bytes);
    }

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
    pub fn pool_mut(&mut self, pool: PoolId) -> &mut Pool {
        &mut self.accounts[usize::from(pool.class)].pools[usize::from(pool.replica)]
    }

    #[inline]
    pub fn queue(&mut self, pool: PoolId, lane: Lane) -> &mut Queue {
        &mut self.pool_mut(pool).queues[lane as usize - 1]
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
        let account = &mut self.accounts[usize::from(entry.class())];
        let pool = &mut account.pools[usize::from(entry.is_replica())];
        add(&mut pool.entries, entries);
        add(&mut pool.bytes, bytes);
        if entry.backing() != Backing::None {
            let disk_bytes = entry.disk_cost().wrapping_mul(entries);
            add(&mut pool.disk_entries, entries);
            add(&mut pool.disk_bytes, disk_bytes);
            add(&mut self.disk_bytes, disk_bytes);
        }
        if entry.form() == Form::Away {
            add(&mut pool.stub_bytes, bytes);
            add(&mut self.stub_bytes, bytes);
        }
        match entry.lane() {
            Some(lane) => {
                let queue = &mut pool.queues[lane as usize - 1];
                add(&mut queue.entries, entries);
                add(&mut queue.bytes, bytes);
                let evictable_bytes = &mut self.evictable_bytes[usize::from(account.priority)];
                add(evictable_bytes, bytes);
                self.priorities_changed |= *evictable_bytes == 0 || *evictable_bytes == bytes;
            }
            None => add(&mut self.pinned_bytes, bytes),
        }
    }
}
