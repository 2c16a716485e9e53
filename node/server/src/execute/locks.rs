//! The shards that a thread holds.

use epsilon_control::PartitionId;
use epsilon_store::Layout;
use smallvec::SmallVec;

use crate::node::Node;
use crate::shard::{self, Shard, ShardGuard, ShardSet};

pub struct Locks<'n> {
    pub node: &'n Node,
    /// Some keys were flushed. Caches are told once, at the end, however many partitions it took.
    pub has_flushed: bool,
    pub layout: Layout,
    pub now_ms: u64,
    set: ShardSet,
    /// In rising order.
    guards: SmallVec<[ShardGuard<'n>; 2]>,
}

impl<'n> Locks<'n> {
    #[inline]
    pub fn new(node: &'n Node, now_ms: u64) -> Self {
        Self { node, has_flushed: false, layout: node.layout, now_ms, set: 0, guards: SmallVec::new() }
    }

    /// Holds exactly these. Letting go of all before taking any, in order, is what rules out a deadlock.
    #[inline]
    pub fn hold(&mut self, set: ShardSet) {
        if set != self.set {
            self.guards.clear();
            self.guards.extend(shard::numbers(set).map(|number| self.node.lock(number, self.now_ms)));
            self.set = set;
        }
    }

    pub fn all(&self) -> ShardSet {
        ShardSet::MAX >> (shard::MAX_SHARDS - self.layout.stores())
    }

    #[inline]
    pub fn covers(&self, partition: PartitionId) -> bool {
        self.holds(self.layout.store_of(partition))
    }

    #[inline]
    pub fn holds(&self, number: usize) -> bool {
        self.set >> number & 1 == 1
    }

    pub fn held_mut(&mut self) -> impl Iterator<Item = &mut Shard> {
        self.guards.iter_mut().map(|guard| &mut **guard)
    }

    #[inline]
    pub fn held(&self) -> impl Iterator<Item = &Shard> {
        self.guards.iter().map(|guard| &**guard)
    }

    #[inline]
    pub fn shard(&self, number: usize) -> &Shard {
        &self.guards[self.position(number)]
    }

    #[inline]
    pub fn shard_mut(&mut self, number: usize) -> &mut Shard {
        let position = self.position(number);
        &mut self.guards[position]
    }

    #[inline]
    pub fn shard_of(&self, partition: PartitionId) -> &Shard {
        self.shard(self.layout.store_of(partition))
    }

    #[inline]
    pub fn shard_of_mut(&mut self, partition: PartitionId) -> &mut Shard {
        self.shard_mut(self.layout.store_of(partition))
    }

    #[inline]
    fn position(&self, number: usize) -> usize {
        debug_assert!(self.set >> number & 1 == 1);
        let below = self.set & ((1 << number) - 1);
        if below == 0 { 0 } else { below.count_ones() as usize }
    }
}

impl Drop for Locks<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.has_flushed {
            crate::stale_copies::drop_all_everywhere(self.node);
        }
    }
}
