//! The store, and the few steps that keep its tables, queues, deadlines and books in agreement.

use std::ops::RangeInclusive;
use std::sync::Arc;

use epsilon_control::PartitionId;
use epsilon_replication::Holding;
use epsilon_values::{DATABASES, NewValue, Notes};

use crate::books::{Books, PoolId};
use crate::curve::CurveEstimator;
use crate::deadlines::Deadlines;
use crate::departures::Departures;
use crate::entry::{Backing, Entry};
use crate::eviction::{self, Handle, Walk};
use crate::fences::Fences;
use crate::form::Form;
use crate::groups::Groups;
use crate::lifetime::{Lifetime, kept_until_ms, protected_until_ms};
use crate::quota::Share;
use crate::room::Posted;
use crate::table::{Entries, Table};
use crate::tier::Tier;
use crate::victims::Payer;
use crate::{Key, Layout, Ledger, Place, Rulebook};

/// Some of a node's partitions. One thread at a time uses it.
pub struct Store {
    pub(crate) layout: Layout,
    /// Which of the layout's stores this is.
    pub(crate) number: usize,
    pub(crate) partitions: Vec<Partition>,
    pub(crate) rules: Arc<Rulebook>,
    pub(crate) books: Books,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) posted: Posted,
    /// What the node used when a write was last sent to another store for room.
    pub(crate) referred_at_bytes: Option<u64>,
    pub(crate) share: Share,
    pub(crate) payer: Option<Payer>,
    pub(crate) tier: Tier,
    /// Plain copies of packed strings, for as long as the command that looked at them runs.
    pub(crate) unpacked: typed_arena::Arena<Vec<u8>>,
    pub(crate) curve: CurveEstimator,
    pub(crate) departures: Departures,
    /// Reads that the curve has not been told of.
    pub(crate) reads: u64,
    /// The entries of tables that were dropped whole. They are freed a few at a time.
    pub(crate) discarded: Vec<Entries>,
    /// The partition at which upkeep goes on.
    pub(crate) next_upkeep: usize,
    pub(crate) now_ms: u64,
    /// Rises with every use of a key.
    pub(crate) tick: u64,
    pub(crate) random: fastrand::Rng,
}

pub(crate) struct Partition {
    pub id: PartitionId,
    pub holding: Holding,
    pub counts_as_led: bool,
    pub table: Table,
    pub deadlines: Deadlines,
    pub groups: Groups,
    pub fences: Fences,
    /// It has lost keys at a stroke, with no record of which.
    pub was_emptied: bool,
    pub keys_by_database: [u32; DATABASES as usize],
    /// Those of them that have a deadline.
    pub expiring_by_database: [u32; DATABASES as usize],
    /// The entries from this hash on may be booked under an earlier role or rulebook.
    pub review_from: Option<u32>,
    /// As a replica, it has left out keys that its primary has.
    pub partial: bool,
    pub wants_fill: bool,
}

/// Where an entry is, until its partition next gains or loses one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Spot {
    pub partition: usize,
    pub index: usize,
}

impl Store {
    pub fn new(layout: Layout, number: usize, ledger: Arc<Ledger>) -> Self {
        let ids = (number as PartitionId..layout.partitioning.count()).step_by(layout.stores());
        let (rules, mut books) = (Arc::<Rulebook>::default(), Books::default());
        books.follow(&rules);
        Self {
            layout,
            number,
            partitions: ids.map(Partition::new).collect(),
            rules,
            books,
            ledger,
            posted: Posted::default(),
            referred_at_bytes: None,
            share: Share::default(),
            payer: None,
            tier: Tier::default(),
            unpacked: typed_arena::Arena::with_capacity(1),
            curve: CurveEstimator::new(),
            departures: Departures::default(),
            reads: 0,
            discarded: Vec::new(),
            next_upkeep: 0,
            now_ms: 0,
            tick: 0,
            random: fastrand::Rng::new(),
        }
    }

    /// The store reads no clock. This is Unix time.
    #[inline]
    pub fn set_clock(&mut self, now_ms: u64) {
        self.now_ms = now_ms;
        self.tick = self.tick.max(now_ms * eviction::TICKS_PER_MS);
    }

    #[inline]
    pub fn rules(&self) -> &Rulebook {
        &self.rules
    }

    /// `place` must be that of `bytes`, and in this store.
    #[inline]
    pub fn key<'a>(&self, place: Place, database: u8, bytes: &'a [u8]) -> Key<'a> {
        Key { bytes, database, place, class: self.rules.classify(database, bytes) }
    }

    /// The first of two passes over a pipeline's keys that let their cache misses overlap.
    #[inline]
    pub fn prefetch_bucket(&self, place: Place) {
        self.partition(place.partition).table.prefetch_bucket(place.hash);
    }

    #[inline]
    pub fn prefetch_entry(&self, place: Place) {
        let partition = self.partition(place.partition);
        if partition.table.prefetch_entry(place.hash, place.hash) {
            return;
        }
        partition.deadlines.prefetch(place.hash);
        // A new key is most likely one of the policy that is evicting.
        if let Some(payer) = self.payer {
            self.books.pool(payer.pool).history.prefetch(place.identity());
        }
    }

    #[inline]
    pub(crate) fn partition(&self, id: PartitionId) -> &Partition {
        &self.partitions[self.layout.index_of(id)]
    }

    /// Whether expired or not.
    #[inline]
    pub(crate) fn find(&self, key: &Key<'_>) -> Option<Spot> {
        let partition = self.layout.index_of(key.place.partition);
        let is_it = |entry: &Entry| entry.database() == key.database && entry.key() == key.bytes;
        Some(Spot { partition, index: self.partitions[partition].table.find(key.place.hash, is_it)? })
    }

    #[inline]
    pub(crate) fn entry(&self, spot: Spot) -> &Entry {
        self.partitions[spot.partition].table.entry(spot.index)
    }

    #[inline]
    pub(crate) fn place_of(&self, spot: Spot) -> Place {
        let partition = &self.partitions[spot.partition];
        Place { partition: partition.id, hash: partition.table.hash(spot.index) }
    }

    /// Stores a value, over the entry at `existing` if there is one. An overwrite keeps the key's standing.
    #[inline]
    pub(crate) fn write(
        &mut self,
        key: &Key<'_>,
        existing: Option<Spot>,
        (value, form): (NewValue<'_>, Form),
        notes: Notes<'_>,
        lifetime: Lifetime,
        written_ms: u64,
    ) -> Spot {
        self.tick += 1;
        let (rule, tick, now_ms) = (self.rules.rule(key.class), self.tick, self.now_ms);
        let (stamped, eviction) = (rule.stamped, rule.policy.eviction.clone());
        let replica = self.partition(key.place.partition).holding != Holding::Primary;
        let finish = |entry: &mut Entry| {
            entry.set_form(form);
            entry.set_class(key.class);
            entry.set_replica(replica);
            lifetime.apply(entry);
            entry.stamp(|stamps| stamps.written_ms = written_ms);
            eviction::stamp_use(entry, &eviction, tick, now_ms);
        };
        let spot = if let Some(spot) = existing {
            self.withdraw_fetch(spot);
            self.alter(spot, |entry| {
                overwrite(entry, notes, value, stamped);
                entry.set_frequency(entry.frequency() + 1);
                finish(entry);
            });
            spot
        } else {
            let mut entry = Entry::new(key.database, key.bytes, notes, value, stamped);
            finish(&mut entry);
            self.insert(key.place, entry, true)
        };
        let partition = &mut self.partitions[spot.partition];
        partition.fences.may_have_tags |= !notes.is_empty();
        if !partition.fences.is_empty() {
            partition.fences.spare(key.place.hash, partition.table.entry(spot.index));
        }
        spot
    }

    /// `changed` is false for an entry that the disk has as it is.
    #[inline]
    pub(crate) fn insert(&mut self, place: Place, entry: Entry, changed: bool) -> Spot {
        self.posted.demand.unposted_bytes += entry.cost();
        let index = self.layout.index_of(place.partition);
        let partition = &mut self.partitions[index];
        partition.keys_by_database[usize::from(entry.database())] += 1;
        let spot = Spot { partition: index, index: partition.table.insert(place.hash, entry) };
        self.enrol(spot, None, None, changed);
        spot
    }

    /// The only way to change an entry's value or deadline.
    #[inline]
    pub(crate) fn alter<T>(&mut self, spot: Spot, change: impl FnOnce(&mut Entry) -> T) -> T {
        self.revise(spot, true, change)
    }

    /// The only way to change what an entry costs or whose it is, where the disk need not hear of that.
    pub(crate) fn rebook(&mut self, spot: Spot, change: impl FnOnce(&mut Entry)) {
        self.revise(spot, false, change);
    }

    #[inline]
    fn revise<T>(&mut self, spot: Spot, changed: bool, change: impl FnOnce(&mut Entry) -> T) -> T {
        let partition = &mut self.partitions[spot.partition];
        let entry = partition.table.entry_mut(spot.index);
        partition.expiring_by_database[usize::from(entry.database())] -= u32::from(entry.deadline_ms().is_some());
        let queued_in = entry.lane().map(|_| PoolId::of(entry));
        // Upkeep rebooks the very entries whose deadlines it has forgotten, or has yet to note.
        let noted_ms = entry.deadline_ms().filter(|_| changed);
        self.books.leave(entry);
        let result = change(entry);
        self.enrol(spot, queued_in, noted_ms, changed);
        result
    }

    #[inline]
    pub(crate) fn take(&mut self, spot: Spot) -> Entry {
        self.withdraw_fetch(spot);
        let partition = &mut self.partitions[spot.partition];
        let (hash, entry) = (partition.table.hash(spot.index), partition.table.remove(spot.index));
        partition.keys_by_database[usize::from(entry.database())] -= 1;
        partition.expiring_by_database[usize::from(entry.database())] -= u32::from(entry.deadline_ms().is_some());
        if !partition.groups.is_empty() {
            self.leave_group(spot.partition, hash, entry.database(), entry.key());
        }
        if self.tier.attached {
            self.unback(spot.partition, &entry);
        }
        self.books.leave(&entry);
        self.post_if_due();
        entry
    }

    /// Lets go of the plain copies that earlier commands were shown.
    #[inline]
    pub fn end_command(&mut self) {
        if self.unpacked.len() > 0 {
            self.unpacked = typed_arena::Arena::with_capacity(1);
        }
    }

    /// Empties a partition at once. Its memory comes back with upkeep, or sooner if a write needs it.
    pub(crate) fn discard(&mut self, index: usize) {
        let partition = &mut self.partitions[index];
        (partition.deadlines, partition.groups) = Default::default();
        (partition.keys_by_database, partition.expiring_by_database) = Default::default();
        let (id, table) = (partition.id, std::mem::take(&mut partition.table));
        partition.fences.take_all_down();
        if table.len() > 0 {
            partition.was_emptied = true;
            if self.tier.attached {
                self.queue_clear(id);
            }
            self.discarded.push(table.into_entries());
            self.post();
        }
    }

    /// Books an entry, notes when upkeep must see to it, and queues it unless it is in the right queue already.
    /// Upkeep is coming at `noted_ms` anyway, so a later deadline need not be noted, which saves a cache miss.
    #[inline]
    fn enrol(&mut self, spot: Spot, queued_in: Option<PoolId>, noted_ms: Option<u64>, changed: bool) {
        if self.tier.attached {
            self.back(spot, changed);
        }
        let hash = self.place_of(spot).hash;
        let partition = &mut self.partitions[spot.partition];
        let keys = partition.table.len();
        let entry = partition.table.entry_mut(spot.index);
        let (pool, deadline_ms) = (PoolId::of(entry), entry.deadline_ms());
        partition.expiring_by_database[usize::from(entry.database())] += u32::from(deadline_ms.is_some());
        let rule = self.rules.rule(pool.class);
        // A replica waits for its primary's word, since a hit there may have moved the deadline.
        if let (Some(deadline_ms), Holding::Primary) = (deadline_ms, partition.holding)
            && (rule.grace_ms > 0 || noted_ms.is_none_or(|noted_ms| deadline_ms < noted_ms))
        {
            partition.deadlines.note(hash, kept_until_ms(entry, deadline_ms, rule), keys);
        }
        if entry.backing() != Backing::None || entry.form() == Form::Away {
            // To evict it is only to leave it to the disk, which no rule forbids once the disk has it.
            if entry.backing() != Backing::Written || entry.form() == Form::Away {
                entry.set_lane(None, false);
            } else if queued_in != Some(pool) {
                Walk::new(self, pool).admit(spot);
            }
        } else if !rule.may_evict(deadline_ms.is_some()) {
            entry.set_lane(None, false);
        } else if let Some(until_ms) = protected_until_ms(entry, &rule.policy.ttl, self.now_ms) {
            entry.set_lane(None, false);
            partition.deadlines.note(hash, until_ms, keys);
        } else if queued_in != Some(pool) {
            Walk::new(self, pool).admit(spot);
        }
        self.books.enter(self.partitions[spot.partition].table.entry(spot.index));
        self.post_if_due();
    }

    /// The high bits of the entry's hash, and its partition in the rest.
    #[inline]
    pub(crate) fn handle(&self, spot: Spot) -> Handle {
        self.place_of(spot).hash & !self.partition_mask() | spot.partition as u32
    }

    #[inline]
    pub(crate) fn unpack(&self, handle: Handle) -> (usize, RangeInclusive<u32>) {
        let mask = self.partition_mask();
        ((handle & mask) as usize, handle & !mask..=handle | mask)
    }

    #[inline]
    fn partition_mask(&self) -> u32 {
        self.partitions.len() as u32 - 1
    }
}

impl Partition {
    fn new(id: PartitionId) -> Self {
        Self {
            id,
            holding: Holding::Nothing,
            counts_as_led: false,
            table: Table::default(),
            deadlines: Deadlines::default(),
            groups: Groups::default(),
            fences: Fences::default(),
            was_emptied: false,
            keys_by_database: Default::default(),
            expiring_by_database: Default::default(),
            review_from: None,
            partial: false,
            wants_fill: false,
        }
    }
}

#[inline]
fn overwrite(entry: &mut Entry, notes: Notes<'_>, value: NewValue<'_>, stamped: bool) {
    let has_room = (!stamped || entry.stamps().is_some()) && notes.is_empty() && entry.notes().is_empty();
    if !matches!(value, NewValue::String(new) if has_room && entry.overwrite_string(new)) {
        *entry = entry.with_value(notes, value, stamped);
    }
}
