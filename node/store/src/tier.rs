//! The store's side of the disk tier. It still does no I/O: it says what to write and what to read, and is told when
//! that has been done.
//!
//! Every key stays in its table, so counting, scanning, expiring and missing never wait for the disk. What leaves
//! memory is the value, once the disk has it: eviction then swaps it for a stub.
//!
//! - `writes` lists the keys that have changed, and hands their present state to the disk in batches. For a large
//!   collection, `deltas` hands over only the changes.
//! - `reads` and `warming` bring values back, and `shedding` drops keys when the disk, or the memory for stubs, is full.

mod deltas;
mod reads;
mod shedding;
mod warming;
mod writes;

use std::collections::{HashMap, HashSet, VecDeque};

use epsilon_control::PartitionId;
use epsilon_control::policy::WriteMode;
use epsilon_values::Placement;

pub(crate) use deltas::Trail;
pub use reads::Fetch;
pub(crate) use shedding::{Hand, MAX_STUB_PERCENT};
pub use warming::Warming;
pub use writes::{Changes, DiskMark, Record};

use crate::entry::{Backing, Entry};
use crate::form::{Form, Stub};
use crate::rules::Class;
use crate::store::{Partition, Spot};
use crate::{Key, Store};

/// A key with its place, by which the disk knows it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DiskKey {
    pub partition: PartitionId,
    pub database: u8,
    pub bytes: Box<[u8]>,
}

#[derive(Default)]
pub(crate) struct Tier {
    /// The node has a volume, working or not.
    pub attached: bool,
    failed: bool,
    /// The store has been given policies, even if none.
    pub has_rules: bool,
    /// It has been given others since, so its restored keys may have been written under different ones.
    pub has_later_rules: bool,
    /// This store's share. `None` until it is known.
    budget_bytes: Option<u64>,
    writes: writes::Queue,
    allows_deltas: bool,
    pub tails: deltas::Tails,
    /// The stubs whose values are being read, each with the number of its fetch. Replacing a stub withdraws it.
    fetching: HashMap<DiskKey, u64>,
    fetches: VecDeque<Fetch>,
    last_fetch: u64,
    /// By identity, the keys whose values a running command needs.
    pub reserved: HashSet<u64>,
    /// Values that were read for a policy without L2, and when they are to leave again.
    visiting: VecDeque<(u64, DiskKey)>,
    shedding: shedding::Sweep,
    pub corrupt_entries: u64,
}

/// Whether a write under some policy may go ahead, as far as the disk is concerned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    Open,
    /// Too much is waiting to be written, or to be evicted.
    Wait,
    /// The disk is full of keys that may not be evicted.
    Full,
}

impl Store {
    pub fn attach_disk(&mut self) {
        self.tier.attached = true;
    }

    pub fn set_disk_budget(&mut self, bytes: u64) {
        self.tier.budget_bytes = Some(bytes);
    }

    /// Nothing more is written. Values that are away can still be asked for.
    pub fn lose_disk(&mut self) {
        self.tier.failed = true;
        self.tier.writes.abandon();
        self.partitions.iter_mut().for_each(Partition::begin_review);
    }

    /// Whether this class's keys go to disk.
    #[inline]
    pub fn is_tiered(&self, class: Class) -> bool {
        self.tier.attached && !self.tier.failed && self.rules.rule(class).policy.l3.is_some()
    }

    /// Whether the disk's writer, and whether its readers, have work that should not wait for their next round.
    #[inline]
    pub fn calls_for_disk(&self) -> (bool, bool) {
        (self.tier.writes.is_due(self.now_ms), !self.tier.fetches.is_empty())
    }

    /// Brings an entry's backing in line with its policy, and queues it for the disk if it is `changed` or new there.
    /// The entry is off the books.
    pub(crate) fn back(&mut self, spot: Spot, changed: bool) {
        let entry = self.entry(spot);
        // Until its partition has been reviewed, as after a start, an entry may be booked under an earlier policy.
        let is_reviewed = self.partitions[spot.partition].review_from.is_none();
        let class = if is_reviewed { entry.class() } else { self.rules.classify(entry.database(), entry.key()) };
        let is_wanted = self.is_tiered(class) && entry.notes().placement() != Placement::MemoryOnly;
        // A stub's only copy is on disk, whatever its policy has become.
        let stays = is_wanted || entry.form() == Form::Away;
        let backing = match (entry.backing(), stays) {
            (Backing::None, false) => return,
            (_, false) => Backing::None,
            (Backing::Writing | Backing::Written | Backing::Dirty, true) if !changed => return,
            (_, true) => Backing::Dirty,
        };
        let (bytes, listed) = (self.backlog_cost(entry), entry.backing() == Backing::Dirty);
        let key = (!listed).then(|| self.disk_key(spot.partition, entry));
        self.queue_write(key, class, bytes);
        let entry = self.partitions[spot.partition].table.entry_mut(spot.index);
        entry.set_backing(backing);
        if backing == Backing::None {
            entry.set_trail(None);
        }
    }

    /// For an entry that has left its table.
    pub(crate) fn unback(&mut self, partition: usize, entry: &Entry) {
        if entry.backing() != Backing::None {
            let key = (entry.backing() != Backing::Dirty).then(|| self.disk_key(partition, entry));
            self.queue_write(key, entry.class(), 0);
        }
    }

    /// Swaps a value that the disk has for a stub.
    pub(crate) fn spill(&mut self, spot: Spot) {
        self.books.counters(self.entry(spot).class()).spills += 1;
        let left_s = (self.now_ms / 1000) as u32;
        self.rebook(spot, |entry| {
            let bytes = entry.value_bytes_estimate();
            let trail = entry.trail().unwrap_or(Trail::empty(bytes));
            entry.set_stub(Stub { shape: entry.shape(), bytes, left_s, trail });
        });
    }

    /// Spills the value if it is in memory and the disk can be relied on for it.
    pub(crate) fn spill_if_written(&mut self, spot: Spot) {
        let entry = self.entry(spot);
        if entry.backing() == Backing::Written && entry.form() != Form::Away && self.is_tiered(entry.class()) {
            self.spill(spot);
        }
    }

    /// Whether a value leaves memory as soon as the disk has it.
    fn bypasses_memory(&self, entry: &Entry) -> bool {
        let policy = &self.rules.rule(entry.class()).policy;
        !policy.l2
            || entry.notes().placement() == Placement::DiskOnly
            || policy.l3.is_some_and(|l3| l3.mode == WriteMode::Around)
    }

    fn disk_key(&self, partition: usize, entry: &Entry) -> DiskKey {
        DiskKey { partition: self.partitions[partition].id, database: entry.database(), bytes: entry.key().into() }
    }

    fn find_by(&self, key: &DiskKey) -> Option<Spot> {
        let place = self.layout.place_in(key.partition, &key.bytes);
        self.find(&Key { bytes: &key.bytes, database: key.database, place, class: 0 })
    }
}
