//! From changed keys to batches for the disk, and from their summaries back to keys at a start.
//!
//! The queue holds keys and not values, so a key that changes often is written once a batch.

use std::collections::VecDeque;

use bytes::{Buf, BufMut};
use epsilon_control::PartitionId;
use epsilon_control::policy::WriteMode;
use epsilon_values::{NewValue, Notes};

use super::{DiskKey, Gate, Trail};
use crate::Store;
use crate::entry::{Backing, Entry};
use crate::form::{Form, Shape, Stub};
use crate::lifetime::Lifetime;
use crate::rules::Class;

/// Values that wait for the disk cannot be evicted, so they may take only one part in so many of the budget.
const BACKLOG_SHARE: u64 = 16;
const MAX_BACKLOG_BYTES: u64 = 32 << 20;
/// A value that is only appended to is quick to write, so it counts for no more than one part in so many of that.
const APPENDED_SHARE: u64 = 8;
/// What a key costs in the queue, about.
const LISTING_BYTES: u64 = 96;
/// Bounds how long the lock is held for one batch.
const BATCH_BYTES: usize = 2 << 20;

/// Stands for every change so far to one store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct DiskMark(u64);

#[derive(Default)]
pub(super) struct Queue {
    keys: VecDeque<Listed>,
    cleared: Vec<PartitionId>,
    /// By class, the keys that are listed or being written.
    waiting: Vec<u32>,
    bytes: u64,
    /// When the next batch should be taken. `None`: nothing waits.
    due_ms: Option<u64>,
    latest: DiskMark,
    durable: DiskMark,
}

struct Listed {
    key: DiskKey,
    class: Class,
    bytes: u64,
    mark: DiskMark,
}

/// One batch. Clearing comes first.
#[derive(Default)]
pub struct Changes {
    pub cleared: Vec<PartitionId>,
    pub records: Vec<Record>,
    /// With this batch, the disk has every change up to here.
    pub mark: DiskMark,
    listed: Vec<Listed>,
}

pub struct Record {
    pub key: DiskKey,
    /// `None`: the key is to be deleted.
    pub summary: Option<Vec<u8>>,
    /// `None`: the stored value and its deltas stay.
    pub value: Option<Vec<u8>>,
    /// To be appended to the stored deltas, after their length so far.
    pub deltas: Option<(u32, Vec<u8>)>,
}

impl Record {
    pub fn payload_bytes(&self) -> usize {
        self.value.as_ref().map_or(0, Vec::len) + self.deltas.as_ref().map_or(0, |(_, deltas)| deltas.len())
    }
}

impl Queue {
    #[inline]
    pub fn is_due(&self, now_ms: u64) -> bool {
        self.due_ms.is_some_and(|due_ms| due_ms <= now_ms)
    }

    pub fn abandon(&mut self) {
        *self = Self { latest: self.latest, durable: self.latest, ..Self::default() };
    }

    fn advance(&mut self, due_ms: u64) {
        self.latest.0 += 1;
        self.due_ms = Some(self.due_ms.map_or(due_ms, |earlier_ms| earlier_ms.min(due_ms)));
    }

    fn waiting(&self, class: Class) -> u32 {
        self.waiting.get(usize::from(class)).copied().unwrap_or(0)
    }
}

impl Store {
    #[inline]
    pub fn disk_mark(&self) -> DiskMark {
        self.tier.writes.latest
    }

    /// Also true once the disk has failed: memory serves on.
    pub fn is_durable(&self, mark: DiskMark) -> bool {
        self.tier.writes.durable >= mark
    }

    /// Whether the disk is so far behind that nothing more should be taken on for it.
    #[inline]
    pub fn is_backlogged(&self) -> bool {
        self.tier.writes.bytes > 0 && self.tier.writes.bytes + self.tier.tails.waiting_bytes >= self.max_backlog_bytes()
    }

    /// For a class that [is tiered](Self::is_tiered). `grows`: the write may need more space.
    pub fn disk_gate(&self, class: Class, grows: bool) -> Gate {
        let max_pending = self.rules.rule(class).policy.l3.map_or(u32::MAX, |l3| l3.max_pending);
        if self.is_backlogged() || self.tier.writes.waiting(class) >= max_pending.div_ceil(self.layout.stores() as u32)
        {
            return Gate::Wait;
        }
        if grows { self.space_gate() } else { Gate::Open }
    }

    /// The next batch, if one is due or `at_once`. Give it back to [`finish_changes`](Self::finish_changes) before
    /// taking another.
    pub fn take_changes(&mut self, at_once: bool) -> Option<Changes> {
        if !at_once && !self.tier.writes.is_due(self.now_ms) {
            return None;
        }
        let mut changes = Changes { cleared: std::mem::take(&mut self.tier.writes.cleared), ..Changes::default() };
        let mut bytes = 0;
        while bytes < BATCH_BYTES
            && let Some(listed) = self.tier.writes.keys.pop_front()
        {
            changes.records.extend(self.record(&listed.key).inspect(|record| bytes += record.payload_bytes()));
            bytes += LISTING_BYTES as usize;
            changes.listed.push(listed);
        }
        let queue = &mut self.tier.writes;
        changes.mark = queue.keys.front().map_or(queue.latest, |next| DiskMark(next.mark.0 - 1));
        queue.due_ms = queue.keys.front().map(|_| 0);
        Some(changes)
    }

    /// The disk has the batch, so its values may now leave memory.
    pub fn finish_changes(&mut self, changes: Changes) {
        // A read may have failed meanwhile, and the queue was then given up with this batch in it.
        if self.tier.failed {
            return;
        }
        for Listed { key, class, bytes, .. } in changes.listed {
            self.tier.writes.bytes -= bytes;
            self.tier.writes.waiting[usize::from(class)] -= 1;
            self.books.counters(class).l3_writes += 1;
            if !self.tier.fetching.contains_key(&key) {
                self.tier.tails.release(&key);
            }
            let Some(spot) = self.find_by(&key).filter(|&spot| self.entry(spot).backing() == Backing::Writing) else {
                continue;
            };
            self.rebook(spot, |entry| entry.set_backing(Backing::Written));
            if self.bypasses_memory(self.entry(spot)) {
                self.spill_if_written(spot);
            }
        }
        self.tier.writes.durable = changes.mark;
    }

    /// Takes up a key that was on the disk when the node started. Returns `false` if it is not worth keeping.
    pub fn restore(&mut self, partition: PartitionId, database: u8, key: &[u8], mut summary: &[u8]) -> bool {
        let mut read = || {
            let (shape, bytes) = (Shape::from_number(summary.try_get_u8().ok()?)?, summary.try_get_u32_le().ok()?);
            let [deadline_ms, ttl_ms, written_ms] = [(); 3].map(|()| summary.try_get_u64_le().ok());
            Some((
                shape,
                bytes,
                Lifetime { deadline_ms: deadline_ms.filter(|&ms| ms > 0), ttl_ms: ttl_ms? },
                written_ms?,
            ))
        };
        let Some((shape, bytes, lifetime, written_ms)) = read() else { return false };
        let notes_length = summary.try_get_u16_le().unwrap_or(0);
        let Some(notes) = summary.split_off(..usize::from(notes_length)).map(Notes) else { return false };
        if lifetime.deadline_ms.is_some_and(|deadline_ms| deadline_ms <= self.now_ms) || self.excess_bytes(0) > 0 {
            return false;
        }
        let trail = Trail::decode(summary).unwrap_or(Trail::empty(bytes));
        let stub = Stub { shape, bytes, left_s: (written_ms / 1000) as u32, trail };
        let mut entry = Entry::new(database & 0xf, key, notes, NewValue::String(&stub.encode()), lifetime.ttl_ms > 0);
        entry.set_form(Form::Away);
        entry.set_backing(Backing::Written);
        entry.set_replica(true);
        lifetime.apply(&mut entry);
        entry.stamp(|stamps| stamps.written_ms = written_ms);
        self.insert(self.layout.place_in(partition, key), entry, false);
        let partition = &mut self.partitions[self.layout.index_of(partition)];
        partition.begin_review();
        partition.fences.may_have_tags |= !notes.is_empty();
        true
    }

    /// `key` is `None` if it is listed already.
    pub(super) fn queue_write(&mut self, key: Option<DiskKey>, class: Class, bytes: u64) {
        if self.tier.failed {
            return;
        }
        let (max_backlog_bytes, stores) = (self.max_backlog_bytes(), self.layout.stores() as u32);
        let (rule, queue) = (self.rules.rule(class), &mut self.tier.writes);
        if let Some(key) = key {
            queue.waiting.resize(queue.waiting.len().max(usize::from(class) + 1), 0);
            queue.waiting[usize::from(class)] += 1;
            let bytes = bytes + LISTING_BYTES;
            queue.bytes += bytes;
            queue.keys.push_back(Listed { key, class, bytes, mark: DiskMark(queue.latest.0 + 1) });
        }
        let may_wait = rule.policy.l3.filter(|l3| {
            l3.mode == WriteMode::Behind
                && !rule.is_sync()
                && queue.waiting(class) < l3.batch_size.min(l3.max_pending).div_ceil(stores)
                && queue.bytes + self.tier.tails.waiting_bytes < max_backlog_bytes / 2
        });
        queue.advance(may_wait.map_or(0, |l3| self.now_ms + l3.interval_ms));
    }

    /// For a partition that has been emptied at one stroke.
    pub(crate) fn queue_clear(&mut self, partition: PartitionId) {
        self.tier.fetching.retain(|key, _| key.partition != partition);
        self.tier.tails.forget_partition(partition);
        if !self.tier.failed {
            self.tier.writes.cleared.push(partition);
            self.tier.writes.advance(0);
        }
    }

    /// For when waiting values are in the way of some write or reply, and so should not wait for their interval.
    pub fn hurry_writes(&mut self) -> bool {
        let queue = &mut self.tier.writes;
        queue.due_ms = queue.due_ms.map(|_| 0);
        queue.bytes > 0
    }

    pub(crate) fn has_writes_waiting(&self, class: Class) -> bool {
        self.tier.writes.waiting(class) > 0
    }

    pub(super) fn backlog_cost(&self, entry: &Entry) -> u64 {
        entry.cost().min(entry.trail().map_or(u64::MAX, |_| self.max_backlog_bytes() / APPENDED_SHARE))
    }

    fn max_backlog_bytes(&self) -> u64 {
        (self.ledger.budget_bytes() / BACKLOG_SHARE).min(MAX_BACKLOG_BYTES) / self.layout.stores() as u64
    }

    /// `None` if the key was listed twice, and the disk has it already.
    fn record(&mut self, key: &DiskKey) -> Option<Record> {
        let Some(spot) = self.find_by(key).filter(|&spot| self.entry(spot).backing() != Backing::None) else {
            self.tier.tails.forget(key);
            return Some(Record { key: key.clone(), summary: None, value: None, deltas: None });
        };
        let entry = self.partitions[spot.partition].table.entry_mut(spot.index);
        if entry.backing() != Backing::Dirty {
            return None;
        }
        entry.set_backing(Backing::Writing);
        let (is_away, mut value, mut deltas) = (entry.form() == Form::Away, None, None);
        if let Some(trail) = entry.trail() {
            let waiting = self.tier.tails.send(key, is_away);
            deltas = (!waiting.is_empty()).then(|| (trail.log_bytes - waiting.len() as u32, waiting));
        } else if !is_away {
            self.tier.tails.forget(key);
            entry.encode_value(value.insert(Vec::new()));
            // This weighs what the value does, so the books stand.
            entry.set_trail(Some(Trail::empty(entry.value_bytes_estimate())));
        }
        Some(Record { key: key.clone(), summary: Some(summarize(entry, self.now_ms)), value, deltas })
    }
}

/// Shape `u8`, value size `u32`, then deadline (0: none), sliding TTL and time of writing as `u64`s, all little-endian.
/// Then, as far as they are needed, the notes after their `u16` length, and the trail of a value that has deltas. It is
/// on users' volumes, so it may only ever gain fields at its end.
fn summarize(entry: &Entry, now_ms: u64) -> Vec<u8> {
    let (mut summary, lifetime) = (Vec::with_capacity(29), Lifetime::of(entry));
    summary.put_u8(entry.shape() as u8);
    summary.put_u32_le(entry.value_bytes_estimate());
    summary.put_u64_le(lifetime.deadline_ms.unwrap_or(0));
    summary.put_u64_le(lifetime.ttl_ms);
    summary.put_u64_le(entry.stamps().map_or(now_ms, |stamps| stamps.written_ms));
    let trail = entry.trail().filter(|trail| trail.log_bytes > 0);
    if !entry.notes().is_empty() || trail.is_some() {
        summary.put_u16_le(entry.notes().0.len() as u16);
        summary.put_slice(entry.notes().0);
    }
    summary.extend(trail.into_iter().flat_map(Trail::encode));
    summary
}
