//! The hash table under hashes, sets and sorted sets.
//!
//! Members have dense positions, which makes a random pick one step. A removal only ever moves other members to lower
//! positions, so a scan from the highest position down misses no member that stays.

use indexmap::IndexMap;

/// Up to this size a collection keeps its members in the order they came, as Redis's compact encodings do.
pub const SMALL_COLLECTION_MEMBERS: usize = 128;

/// What the allocator takes for a byte string: it rounds up to its size classes.
pub(crate) fn allocation_bytes(bytes: &[u8]) -> usize {
    bytes.len().next_multiple_of(16)
}

/// Whether so much of a buffer is unused that it should be given back. The slack keeps the cost amortised constant.
pub(crate) fn is_sparse(len: usize, capacity: usize) -> bool {
    capacity > 16 && len < capacity / 4
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Table<V> {
    members: IndexMap<Box<[u8]>, V>,
    name_bytes: usize,
}

impl<V> Table<V> {
    pub fn members(&self) -> &IndexMap<Box<[u8]>, V> {
        &self.members
    }

    /// Returns the member's position, and its former value.
    pub fn insert(&mut self, name: &[u8], value: V) -> (usize, Option<V>) {
        if let Some((position, _, stored)) = self.members.get_full_mut(name) {
            return (position, Some(std::mem::replace(stored, value)));
        }
        self.name_bytes += allocation_bytes(name);
        self.members.insert_full(name.into(), value)
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<V> {
        let position = self.members.get_index_of(name)?;
        if self.members.len() > SMALL_COLLECTION_MEMBERS {
            return self.swap_remove(position);
        }
        let removed = self.members.shift_remove_index(position)?;
        Some(self.release(removed))
    }

    /// Removes the member at a position, which the last member then takes.
    pub fn swap_remove(&mut self, position: usize) -> Option<V> {
        let removed = self.members.swap_remove_index(position)?;
        Some(self.release(removed))
    }

    fn release(&mut self, (name, value): (Box<[u8]>, V)) -> V {
        self.name_bytes -= allocation_bytes(&name);
        if is_sparse(self.members.len(), self.members.capacity()) {
            self.members.shrink_to_fit();
        }
        value
    }

    /// Leaves out whatever the values point to.
    pub fn heap_bytes(&self) -> usize {
        // A position and a control byte, in a table that is at most seven eighths full.
        const INDEX_BYTES: usize = 11;
        let slot_bytes = size_of::<(u64, Box<[u8]>, V)>() + INDEX_BYTES;
        self.members.capacity() * slot_bytes + self.name_bytes
    }
}
