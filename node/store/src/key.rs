//! Where a key belongs.

use epsilon_control::{PartitionId, Partitioning};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::rules::Class;
use crate::table::Table;

/// Divides a node's partitions among its stores, and keys among the partitions.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub partitioning: Partitioning,
    store_bits: u32,
    seed: u64,
}

/// The part of a key's address that needs no lock to work out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub partition: PartitionId,
    pub(crate) hash: u32,
}

/// A key with its place and its policy. Made by [`Store::key`](crate::Store::key).
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub database: u8,
    pub place: Place,
    pub class: Class,
}

impl Layout {
    /// `stores` is rounded up to a power of two, and down to the number of partitions. All nodes of a cluster must
    /// have one `seed`, which clients should not be able to guess.
    pub fn new(partitioning: Partitioning, stores: usize, seed: u64) -> Self {
        let stores = stores.next_power_of_two().min(partitioning.count().into());
        Self { partitioning, store_bits: stores.trailing_zeros(), seed }
    }

    #[inline]
    pub fn stores(self) -> usize {
        1 << self.store_bits
    }

    #[inline]
    pub fn store_of(self, partition: PartitionId) -> usize {
        usize::from(partition) & (self.stores() - 1)
    }

    #[inline]
    pub fn place(self, key: &[u8]) -> Place {
        self.place_in(self.partitioning.of_key(key), key)
    }

    #[inline]
    pub(crate) fn place_in(self, partition: PartitionId, key: &[u8]) -> Place {
        Place { partition, hash: ((xxh3_64_with_seed(key, self.seed) >> 32) as u32).min(Table::MAX_HASH) }
    }

    /// A partition's position within its store.
    #[inline]
    pub(crate) fn index_of(self, partition: PartitionId) -> usize {
        usize::from(partition >> self.store_bits)
    }
}

impl Place {
    /// Stands for a whole partition.
    pub fn start_of(partition: PartitionId) -> Self {
        Self { partition, hash: 0 }
    }

    /// Stands for the key where a rare collision does no harm. It is even in all its high bits.
    #[inline]
    pub fn identity(self) -> u64 {
        (u64::from(self.hash) << 16 | u64::from(self.partition)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}
