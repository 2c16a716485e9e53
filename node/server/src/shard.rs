//! Some partitions' keys and roles, behind one lock.

pub mod claims;
mod recorder;
mod watches;

use std::ops::{Deref, DerefMut};

use epsilon_replication::Access;
use epsilon_store::Store;
use parking_lot::MutexGuard;

pub use recorder::{Attention, Recorder};
use watches::Watches;

use crate::node::Node;

/// One bit for each shard.
pub type ShardSet = u64;
pub const MAX_SHARDS: usize = ShardSet::BITS as usize;

/// A write and its record in the log happen under one lock, so the log's order is the order of the writes.
pub struct Shard {
    pub store: Store,
    pub replicator: Recorder,
}

/// Unlocking wakes the sessions that have something new to send.
pub struct ShardGuard<'a> {
    node: &'a Node,
    pub number: usize,
    shard: MutexGuard<'a, Shard>,
}

impl Node {
    /// A thread that holds several shards must have locked them in rising order.
    #[inline]
    pub fn lock(&self, number: usize, now_ms: u64) -> ShardGuard<'_> {
        let mut shard = self.shards[number].lock();
        shard.store.set_clock(now_ms);
        ShardGuard { node: self, number, shard }
    }

    /// Frees up to `max_bytes` if the node would be over its budget with `added_bytes` more in a shard. The caller must
    /// hold no lock.
    pub fn pay_for(&self, number: usize, added_bytes: u64, max_bytes: u64) {
        let now_ms = crate::clock::unix_ms();
        let shard = self.lock(number, now_ms);
        let excess_bytes = shard.store.excess_bytes(added_bytes).min(max_bytes);
        if excess_bytes > 0 {
            let payer = shard.store.cheaper_store().unwrap_or(number);
            drop(shard);
            let mut shard = self.lock(payer, now_ms);
            let (store, journal) = shard.halves();
            store.give_way(excess_bytes, journal);
        }
    }

    /// Locks each shard in turn.
    pub fn each_shard(&self) -> impl Iterator<Item = ShardGuard<'_>> {
        let now_ms = crate::clock::unix_ms();
        (0..self.shards.len()).map(move |number| self.lock(number, now_ms))
    }
}

impl Shard {
    /// For the calls that take one half and the other.
    #[inline]
    pub fn halves(&mut self) -> (&mut Store, &mut Recorder) {
        (&mut self.store, &mut self.replicator)
    }
}

impl ShardGuard<'_> {
    /// Lets go of what was kept for the clients of partitions that this node no longer leads, and of old watches.
    pub fn tend_observers(&mut self, now_ms: u64) {
        let recorder = &mut self.shard.replicator;
        let mut readers = std::mem::take(&mut recorder.readers);
        readers.hand_over(self.node, |partition| recorder.access(partition) != Access::Lead);
        recorder.readers = readers;
        recorder.watches.sweep(now_ms);
        recorder.claims.sweep(now_ms);
    }

    #[cold]
    fn announce_fences(&mut self) {
        let (store, recorder) = self.shard.halves();
        recorder.has_new_fences = false;
        recorder.readers.drop_fenced(self.node, store);
    }
}

impl Deref for ShardGuard<'_> {
    type Target = Shard;

    #[inline]
    fn deref(&self) -> &Shard {
        &self.shard
    }
}

impl DerefMut for ShardGuard<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Shard {
        &mut self.shard
    }
}

impl Drop for ShardGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.shard.replicator.announce_lapses(self.node);
        if self.shard.replicator.has_new_fences {
            self.announce_fences();
        }
        self.shard.store.end_command();
        if let Some(disk) = &self.node.disk {
            self.shard.store.release_values();
            disk.attend(&self.shard.store);
        }
        while let Some(id) = self.shard.replicator.pop_woken() {
            if let Some(peer) = self.node.peers.get(id) {
                peer.wake_session(1 << self.number);
            }
        }
    }
}

/// The numbers in a set, in rising order.
#[inline]
pub fn numbers(mut set: ShardSet) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let number = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(number)
    })
}
