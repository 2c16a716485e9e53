//! Where a shard's changes go: to the replicas, and to whoever watches, caches or follows its keys.

use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use epsilon_commands::{Event, EventClasses};
use epsilon_control::PartitionId;
use epsilon_replication::Replicator;
use epsilon_store::{Journal, Lapse, group_effects};

use super::Watches;
use super::claims::Claims;
use crate::node::Node;
use crate::stale_copies::Readers;

/// A script can write without end, so a group is cut at this size.
const MAX_GROUP_BYTES: usize = 64 << 20;
const MAX_KEPT_BYTES: usize = 64 << 10;
const FOLLOWS_PREFIXES: u32 = 1 << u16::BITS;

/// Whether anybody in the cluster wants to hear of keys that it has not named: the classes of keyspace events, and a
/// bit for tracking by prefix. Every write reads it, and it seldom changes.
#[derive(Default)]
pub struct Attention(AtomicU32);

/// A [`Replicator`] that serves as the store's journal.
pub struct Recorder {
    replicator: Replicator,
    pub watches: Watches,
    pub readers: Readers,
    pub claims: Claims,
    /// The readers of what they bar are told before the shard is unlocked.
    pub has_new_fences: bool,
    /// How many effects it has been given.
    pub effects: u64,
    attention: Arc<Attention>,
    /// Announced before the shard is unlocked.
    lapses: Vec<(u8, Box<[u8]>, Lapse)>,
    is_grouping: bool,
    grouped_bytes: Vec<u8>,
    grouped: Vec<(PartitionId, Range<usize>)>,
}

impl Attention {
    pub fn event_classes(&self) -> EventClasses {
        EventClasses(self.0.load(Relaxed) as u16)
    }

    pub fn set_event_classes(&self, classes: EventClasses) {
        _ = self.0.fetch_update(Relaxed, Relaxed, |word| Some(word & FOLLOWS_PREFIXES | u32::from(classes.0)));
    }

    pub fn set_follows_prefixes(&self, follows: bool) {
        _ = if follows {
            self.0.fetch_or(FOLLOWS_PREFIXES, Relaxed)
        } else {
            self.0.fetch_and(!FOLLOWS_PREFIXES, Relaxed)
        };
    }
}

impl Recorder {
    pub fn new(replicator: Replicator, attention: Arc<Attention>) -> Self {
        let (watches, readers, claims, has_new_fences, lapses, grouped_bytes, grouped) = Default::default();
        Self {
            replicator,
            watches,
            readers,
            claims,
            has_new_fences,
            effects: 0,
            attention,
            lapses,
            is_grouping: false,
            grouped_bytes,
            grouped,
        }
    }

    #[inline]
    pub fn is_observed(&self) -> bool {
        (self.attention.0.load(Relaxed) != 0) | !self.watches.is_empty() | !self.readers.is_empty()
    }

    /// Until [`end_group`](Self::end_group), effects are kept back, to reach each partition's replicas as one.
    pub fn begin_group(&mut self) {
        self.is_grouping = true;
    }

    pub fn end_group(&mut self) {
        self.is_grouping = false;
        self.grouped.sort_by_key(|(partition, _)| *partition);
        for group in self.grouped.chunk_by(|(left, _), (right, _)| left == right) {
            let effects = group.iter().map(|(_, range)| &self.grouped_bytes[range.clone()]);
            self.replicator.record(group[0].0, |out| match group {
                [(_, only)] => out.extend_from_slice(&self.grouped_bytes[only.clone()]),
                _ => group_effects(effects, out),
            });
        }
        self.grouped.clear();
        self.grouped_bytes.clear();
        if self.grouped_bytes.capacity() > MAX_KEPT_BYTES {
            (self.grouped, self.grouped_bytes) = Default::default();
        }
    }

    #[inline]
    pub fn announce_lapses(&mut self, node: &Node) {
        if !self.lapses.is_empty() {
            self.announce_each_lapse(node);
        }
    }

    #[cold]
    fn announce_each_lapse(&mut self, node: &Node) {
        for (database, key, lapse) in std::mem::take(&mut self.lapses) {
            self.readers.changed(node, &key, 0);
            let event = match lapse {
                Lapse::Expired => Event::EXPIRED,
                Lapse::Evicted => Event::EVICTED,
                Lapse::Invalidated => Event::DELETED,
            };
            node.topics.notify(node, database, &key, event);
        }
    }

    #[inline(never)]
    fn keep_back(&mut self, partition: PartitionId, fill: impl FnOnce(&mut Vec<u8>)) {
        let start = self.grouped_bytes.len();
        fill(&mut self.grouped_bytes);
        self.grouped.push((partition, start..self.grouped_bytes.len()));
        if self.grouped_bytes.len() > MAX_GROUP_BYTES {
            self.end_group();
            self.begin_group();
        }
    }
}

impl Journal for Recorder {
    #[inline]
    fn record(&mut self, partition: PartitionId, fill: impl FnOnce(&mut Vec<u8>)) {
        self.effects += 1;
        if self.is_grouping { self.keep_back(partition, fill) } else { self.replicator.record(partition, fill) }
    }

    #[inline]
    fn lapsed(&mut self, database: u8, key: &[u8], lapse: Lapse) {
        if self.is_observed() {
            self.lapses.push((database, key.into(), lapse));
        }
    }
}

impl Deref for Recorder {
    type Target = Replicator;

    #[inline]
    fn deref(&self) -> &Replicator {
        &self.replicator
    }
}

impl DerefMut for Recorder {
    #[inline]
    fn deref_mut(&mut self) -> &mut Replicator {
        &mut self.replicator
    }
}
