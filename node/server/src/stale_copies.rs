//! How a key's owner tells other nodes that their copies of it are stale.
//!
//! A job that names a reader leaves a note among its shard's [`Readers`], under the lock that it reads under. The next
//! change of the key uses the note up, and that node gets [`drop_key`]. Whenever a node may have missed such a word,
//! because a link broke or a partition failed over, it gets [`drop_all`]. Those two are where a cache listens.
//!
//! An invalidation can overtake the reply to the read that asked for it. A cache must note that it is reading a key
//! before it sends the read, and must not keep a reply whose note has gone.

use std::collections::BTreeSet;

use epsilon_control::PartitionId;
use epsilon_store::Store;
use indexmap::IndexMap;

use crate::bus::{Message, Ordinal};
use crate::client::tracking;
use crate::node::Node;
use crate::topics::Ordinals;

/// The notes of all shards may take one part in so many of the node's memory.
const MEMORY_SHARE: usize = 64;
const NOTE_OVERHEAD_BYTES: usize = 80;

/// The nodes that may hold copies of one shard's keys. As in Redis, a key is one key in all databases.
#[derive(Default)]
pub struct Readers {
    notes: IndexMap<Box<[u8]>, (PartitionId, Ordinals)>,
    /// Those that may have notes.
    partitions: BTreeSet<PartitionId>,
    bytes: usize,
}

impl Readers {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.notes.is_empty()
    }

    /// Makes room by invalidating other keys early.
    pub fn note(&mut self, node: &Node, partition: PartitionId, key: &[u8], reader: Ordinal) {
        if let Some((_, readers)) = self.notes.get_mut(key) {
            return readers.extend((!readers.contains(&reader)).then_some(reader));
        }
        self.partitions.insert(partition);
        self.notes.insert(key.into(), (partition, Ordinals::from_slice(&[reader])));
        self.bytes += key.len() + NOTE_OVERHEAD_BYTES;
        while self.bytes > node.configuration.load().share_bytes(MEMORY_SHARE) / node.shards.len()
            && let Some((key, (_, readers))) = self.notes.swap_remove_index(fastrand::usize(..self.notes.len()))
        {
            self.bytes -= key.len() + NOTE_OVERHEAD_BYTES;
            readers.into_iter().for_each(|reader| tell(node, reader, &key, true, 0));
        }
    }

    /// Tells the key's readers, and the nodes that follow a prefix of it. `quiet_client` made the change, and asked
    /// not to hear of its own.
    pub fn changed(&mut self, node: &Node, key: &[u8], quiet_client: u64) {
        let readers = self.notes.swap_remove(key).map(|(_, readers)| readers);
        self.bytes -= if readers.is_some() { key.len() + NOTE_OVERHEAD_BYTES } else { 0 };
        readers.into_iter().flatten().for_each(|reader| tell(node, reader, key, true, quiet_client));
        let mut followers = Ordinals::new();
        node.topics.add_prefix_followers(node, key, &mut followers);
        followers.into_iter().for_each(|follower| tell(node, follower, key, false, quiet_client));
    }

    /// Invalidates the keys that are fenced off, without waiting for the sweep to come to them.
    pub fn drop_fenced(&mut self, node: &Node, store: &Store) {
        self.drop_where(node, |partition, key| store.is_fenced_off(partition, key));
    }

    /// Invalidates the keys of the partitions that have gone to another owner, which knows nothing of their readers.
    pub fn hand_over(&mut self, node: &Node, has_gone: impl Fn(PartitionId) -> bool) {
        let before = self.partitions.len();
        self.partitions.retain(|&partition| !has_gone(partition));
        if self.partitions.len() == before {
            return;
        }
        let staying = std::mem::take(&mut self.partitions);
        self.drop_where(node, |partition, _| !staying.contains(&partition));
        self.partitions = staying;
    }

    fn drop_where(&mut self, node: &Node, is_dropped: impl Fn(PartitionId, &[u8]) -> bool) {
        self.notes.retain(|key, (partition, readers)| {
            let stays = !is_dropped(*partition, key);
            if !stays {
                self.bytes -= key.len() + NOTE_OVERHEAD_BYTES;
                readers.iter().for_each(|&reader| tell(node, reader, key, true, 0));
            }
            stays
        });
    }
}

/// After a flush.
pub fn drop_all_everywhere(node: &Node) {
    node.bus.broadcast(&Message::InvalidateAll);
    drop_all(node);
}

/// This node's copies of a key are stale: those that were read, or else those under a followed prefix. The caller may
/// hold a shard's lock.
pub fn drop_key(node: &Node, key: &[u8], was_read: bool, quiet_client: u64) {
    node.hot_keys.forget(key);
    tracking::invalidate(node, key, was_read, quiet_client);
}

/// Any of this node's copies may be stale. The caller may hold a shard's lock.
pub fn drop_all(node: &Node) {
    node.hot_keys.clear();
    tracking::invalidate_all(node);
}

fn tell(node: &Node, reader: Ordinal, key: &[u8], was_read: bool, quiet_client: u64) {
    if reader == node.id.ordinal {
        drop_key(node, key, was_read, quiet_client);
    } else {
        node.bus.send(reader, &Message::Invalidate { key, was_read, quiet_client });
    }
}
