//! What commands do to the partitions that this node leads. Every change goes to the journal.

use epsilon_control::PartitionId;
use epsilon_values::{Change, Entry as Found, Expiry, Kind, NewValue, Notes, Usage, Value};

use crate::departures::Departure;
use crate::effect::{self, Journal, Lapse};
use crate::entry::{Backing, Entry};
use crate::form::Form;
use crate::lifetime::{Lifetime, kept_until_ms};
use crate::store::Spot;
use crate::{Key, Store};
use crate::{eviction, packing};

/// All that is known of an entry, which may be past its deadline and kept only for its origin's sake.
pub struct Sighting<'a> {
    pub kind: Kind,
    pub deadline_ms: Option<u64>,
    pub written_ms: Option<u64>,
    pub notes: Notes<'a>,
    pub in_memory: bool,
    pub on_disk: bool,
    pub bytes: u64,
}

impl Store {
    /// Counts as a hit or a miss, and as a use of the key.
    #[inline]
    pub fn read(&mut self, key: &Key<'_>, journal: &mut impl Journal) -> Option<Found<'_>> {
        self.reads += 1;
        let spot = self.find_live(key, journal);
        if self.curve.wants(key.place.identity()) {
            self.curve.read(key.place.identity(), spot.map(|spot| self.entry(spot).cost() as usize));
        }
        let Some(spot) = spot else {
            self.books.counters(key.class).misses += 1;
            return None;
        };
        self.books.counters(key.class).hits += 1;
        self.tick += 1;
        let policy = &self.rules.rule(key.class).policy;
        let entry = self.partitions[spot.partition].table.entry_mut(spot.index);
        eviction::touch(entry, &policy.eviction, self.tick, self.now_ms);
        if policy.ttl.sliding
            && let Some(lifetime) = Lifetime::slid(entry, &policy.ttl, self.now_ms)
        {
            self.retime(spot, lifetime, journal);
        }
        self.join_group(spot, true);
        self.end_command();
        Some(self.found(self.entry(spot)))
    }

    /// Leaves no trace. Here and in [`read`](Self::read), a value that [is away](Self::is_away) shows as an empty string.
    #[inline]
    pub fn peek(&self, key: &Key<'_>) -> Option<Found<'_>> {
        self.peek_entry(key).map(|entry| self.found(entry))
    }

    /// Leaves no trace.
    #[inline]
    pub fn sight(&self, key: &Key<'_>) -> Option<Sighting<'_>> {
        let entry = self.entry(self.find_kept(key)?);
        Some(Sighting {
            kind: entry.shape().kind(),
            deadline_ms: entry.deadline_ms(),
            written_ms: entry.stamps().map(|stamps| stamps.written_ms),
            notes: entry.notes(),
            in_memory: entry.form() != Form::Away,
            on_disk: entry.backing() != Backing::None,
            bytes: entry.cost(),
        })
    }

    /// Like [`peek`](Self::peek), but it also finds a value that is past its deadline.
    pub fn peek_stale(&self, key: &Key<'_>) -> Option<Value<'_>> {
        Some(self.found(self.entry(self.find_kept(key)?)).value)
    }

    /// For a read that is answered with what [`peek_stale`](Self::peek_stale) found.
    pub fn count_stale_hit(&mut self, key: &Key<'_>) {
        self.books.counters(key.class).hits += 1;
    }

    pub fn usage(&self, key: &Key<'_>) -> Option<Usage> {
        let entry = self.peek_entry(key)?;
        let frequency = eviction::frequency(entry, &self.rules.rule(key.class).policy.eviction, self.now_ms);
        Some(Usage { bytes: entry.cost() as usize, frequency })
    }

    #[inline]
    pub fn put(&mut self, key: &Key<'_>, value: NewValue<'_>, expiry: Expiry, journal: &mut impl Journal) {
        self.put_noted(key, value, None, expiry, journal);
    }

    /// With `None`, a key that keeps its deadline keeps its notes too, as under `INCR`, and any other has none.
    #[inline]
    pub fn put_noted(
        &mut self,
        key: &Key<'_>,
        value: NewValue<'_>,
        notes: Option<Notes<'_>>,
        expiry: Expiry,
        journal: &mut impl Journal,
    ) {
        if self.rules.rule(key.class).is_bypassed() {
            return;
        }
        let existing = self.tidy_and_find(key, journal);
        let kept = existing.map(|spot| self.entry(spot));
        let kept = kept.filter(|entry| expiry == Expiry::Keep && !entry.is_expired(self.now_ms));
        let kept_notes = kept.map(Entry::notes).filter(|notes| !notes.is_empty()).map(|notes| notes.0.to_vec());
        let notes = notes.or(kept_notes.as_deref().map(Notes)).unwrap_or_default();
        let ttl = &self.rules.rule(key.class).policy.ttl;
        let lifetime = match kept {
            Some(entry) => Lifetime::of(entry).capped(ttl, self.now_ms),
            None => Lifetime::grant(ttl, expiry, self.now_ms, self.now_ms, &mut self.random),
        };
        let policy = &self.rules.rule(key.class).policy;
        let grouped = policy.eviction.max_groups_per_owner.is_some();
        let packed = if let NewValue::String(plain) = value { packing::pack(policy.compression, plain) } else { None };
        let value = packed.as_deref().map_or((value, Form::Plain), |packed| (NewValue::String(packed), Form::Packed));
        let spot = self.write(key, existing, value, notes, lifetime, self.now_ms);
        self.count_write(key, spot);
        journal.record(key.place.partition, |out| effect::put(self.entry(spot), out));
        if grouped {
            self.trim_groups(spot.partition, key.database, key.bytes, journal);
        }
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: &Key<'_>, journal: &mut impl Journal) -> bool {
        self.curve.forget(key.place.identity());
        let Some(spot) = self.tidy_and_find(key, journal) else {
            log_absence(key, journal);
            return false;
        };
        if self.entry(spot).is_expired(self.now_ms) {
            self.expire(spot, journal);
            return false;
        }
        self.departures.note(key.place, Departure::Removed);
        self.drop_everywhere(spot, journal);
        true
    }

    /// For a write that found nothing to change.
    pub fn confirm_if_absent(&self, key: &Key<'_>, journal: &mut impl Journal) {
        if self.find(key).is_none() {
            log_absence(key, journal);
        }
    }

    pub fn set_expiry(&mut self, key: &Key<'_>, expiry: Expiry, journal: &mut impl Journal) {
        let Some(spot) = self.find_live(key, journal).filter(|_| expiry != Expiry::Keep) else { return };
        let written_ms = self.entry(spot).stamps().map_or(self.now_ms, |stamps| stamps.written_ms);
        let ttl = &self.rules.rule(key.class).policy.ttl;
        let lifetime = Lifetime::grant(ttl, expiry, written_ms, self.now_ms, &mut self.random);
        self.retime(spot, lifetime, journal);
    }

    pub fn patch(&mut self, key: &Key<'_>, offset: usize, bytes: &[u8], journal: &mut impl Journal) {
        let Some(spot) = self.find_live(key, journal) else { return };
        self.patch_at(spot, offset, bytes);
        self.count_write(key, spot);
        self.record_edit(spot, journal, |entry, out| effect::patch(entry, offset, bytes, out));
    }

    /// Returns how many members the collection then has.
    pub fn change(&mut self, key: &Key<'_>, change: &Change<'_>, journal: &mut impl Journal) -> usize {
        let Some(spot) = self.find_live(key, journal) else { return 0 };
        let members = self.change_at(spot, change).unwrap_or(0);
        self.count_write(key, spot);
        if members == 0 {
            self.drop_everywhere(spot, journal);
        } else {
            self.record_edit(spot, journal, |_, out| effect::change(key.database, key.bytes, change, out));
        }
        members
    }

    /// Empties one database of a partition. Its replicas are told even if it was empty, as they may not be.
    pub fn flush(&mut self, partition: PartitionId, database: u8, journal: &mut impl Journal) {
        if self.key_count(partition, database) > 0 {
            self.curve.clear();
            self.flush_at(self.layout.index_of(partition), database);
        }
        journal.record(partition, |out| effect::flush(database, out));
    }

    /// Expired keys count until they are reclaimed, as in Redis.
    pub fn key_count(&self, partition: PartitionId, database: u8) -> u64 {
        self.partition(partition).keys_by_database[usize::from(database)].into()
    }

    /// Visits the live keys of a database from `cursor` on, until `steps` is used up. Returns where to go on, or `None`
    /// at the end of the partition. A cursor means the same on every node, and no change of the table disturbs it.
    pub fn scan(
        &self,
        partition: PartitionId,
        database: u8,
        cursor: u32,
        steps: &mut usize,
        visit: impl FnMut(&[u8], Kind),
    ) -> Option<u32> {
        self.scan_among(|_| true, (partition, database), cursor, steps, visit)
    }

    /// As if there were no other keys: they take no step, and no cursor tells of them.
    pub fn scan_among(
        &self,
        is_seen: impl Fn(&[u8]) -> bool,
        (partition, database): (PartitionId, u8),
        cursor: u32,
        steps: &mut usize,
        mut visit: impl FnMut(&[u8], Kind),
    ) -> Option<u32> {
        if self.key_count(partition, database) == 0 {
            return None;
        }
        let (partition, mut last_hash) = (self.partition(partition), None);
        for (_, hash, entry) in partition.table.from(cursor).filter(|(.., entry)| is_seen(entry.key())) {
            if *steps == 0 && last_hash != Some(hash) {
                return Some(hash);
            }
            (*steps, last_hash) = (steps.saturating_sub(1), Some(hash));
            if entry.database() == database && !entry.is_expired(self.now_ms) && !partition.fences.bars(hash, entry) {
                visit(entry.key(), entry.shape().kind());
            }
        }
        None
    }

    /// `None` if what is there is not a string in memory.
    pub(crate) fn patch_at(&mut self, spot: Spot, offset: usize, bytes: &[u8]) -> Option<()> {
        self.entry(spot).stub().is_none().then_some(())?;
        self.edit(spot, |entry| {
            entry.unpack();
            entry.grow(offset + bytes.len());
            entry.string_mut().map(|string| string[offset..offset + bytes.len()].copy_from_slice(bytes))
        })
    }

    /// `None` if the change does not fit what is there.
    pub(crate) fn change_at(&mut self, spot: Spot, change: &Change<'_>) -> Option<usize> {
        let members = self.edit(spot, |entry| {
            let collection = entry.collection_mut()?;
            collection.apply(change).ok().map(|()| collection.len())
        })?;
        self.log_change(spot, change);
        Some(members)
    }

    pub(crate) fn flush_at(&mut self, partition: usize, database: u8) {
        let table = &self.partitions[partition].table;
        match self.partitions[partition].keys_by_database[usize::from(database)] as usize {
            0 => return,
            keys if keys == table.len() => return self.discard(partition),
            _ => {}
        }
        let doomed: Vec<_> =
            table.from(0).filter(|(.., entry)| entry.database() == database).map(|(index, ..)| index).collect();
        self.partitions[partition].was_emptied = true;
        for index in doomed.into_iter().rev() {
            self.take(Spot { partition, index });
        }
    }

    pub(crate) fn retime(&mut self, spot: Spot, lifetime: Lifetime, journal: &mut impl Journal) {
        self.alter(spot, |entry| lifetime.apply(entry));
        journal.record(self.partitions[spot.partition].id, |out| effect::retime(self.entry(spot), out));
    }

    pub(crate) fn expire(&mut self, spot: Spot, journal: &mut impl Journal) {
        self.books.counters(self.entry(spot).class()).expirations += 1;
        journal.lapsed(self.entry(spot).database(), self.entry(spot).key(), Lapse::Expired);
        self.curve.forget(self.place_of(spot).identity());
        self.departures.note(self.place_of(spot), Departure::Expired);
        self.drop_everywhere(spot, journal);
    }

    #[inline]
    pub(crate) fn drop_everywhere(&mut self, spot: Spot, journal: &mut impl Journal) {
        let entry = self.take(spot);
        journal.record(self.partitions[spot.partition].id, |out| effect::remove(&entry, out));
    }

    #[inline]
    fn find_live(&mut self, key: &Key<'_>, journal: &mut impl Journal) -> Option<Spot> {
        self.tidy_and_find(key, journal).filter(|&spot| !self.entry(spot).is_expired(self.now_ms))
    }

    /// Gives what [`find_kept`](Self::find_kept) does, having removed the key if that is nothing.
    #[inline]
    fn tidy_and_find(&mut self, key: &Key<'_>, journal: &mut impl Journal) -> Option<Spot> {
        self.sweep_place(key.place, journal);
        let spot = self.find(key)?;
        if self.is_overdue(self.entry(spot)) {
            self.expire(spot, journal);
            return None;
        }
        Some(spot)
    }

    /// An entry that is live or stale.
    #[inline]
    pub(crate) fn find_kept(&self, key: &Key<'_>) -> Option<Spot> {
        self.find(key).filter(|&spot| {
            let entry = self.entry(spot);
            !self.is_overdue(entry) && !self.partitions[spot.partition].fences.bars(key.place.hash, entry)
        })
    }

    #[inline]
    fn is_overdue(&self, entry: &Entry) -> bool {
        let is_past = |time_ms: &u64| *time_ms <= self.now_ms;
        let deadline_ms = entry.deadline_ms().filter(is_past);
        deadline_ms
            .is_some_and(|deadline_ms| is_past(&kept_until_ms(entry, deadline_ms, self.rules.rule(entry.class()))))
    }

    #[inline]
    fn peek_entry(&self, key: &Key<'_>) -> Option<&Entry> {
        Some(self.entry(self.find_kept(key)?)).filter(|entry| !entry.is_expired(self.now_ms))
    }

    /// Changes a value in place, which counts as writing it and as using it.
    fn edit<T>(&mut self, spot: Spot, change: impl FnOnce(&mut Entry) -> T) -> T {
        self.tick += 1;
        let (tick, now_ms) = (self.tick, self.now_ms);
        let eviction = self.rules.rule(self.entry(spot).class()).policy.eviction.clone();
        self.alter(spot, |entry| {
            let result = change(entry);
            entry.stamp(|stamps| stamps.written_ms = now_ms);
            eviction::touch(entry, &eviction, tick, now_ms);
            result
        })
    }

    #[inline]
    fn count_write(&mut self, key: &Key<'_>, spot: Spot) {
        self.books.counters(key.class).writes += 1;
        self.join_group(spot, true);
        if self.curve.wants(key.place.identity()) {
            self.curve.write(key.place.identity(), self.entry(spot).cost() as usize);
        }
    }

    /// A replica may have left the value to its disk, so a key that goes there is sent whole unless the replica can
    /// append the edit.
    fn record_edit(&self, spot: Spot, journal: &mut impl Journal, edit: impl FnOnce(&Entry, &mut Vec<u8>)) {
        let entry = self.entry(spot);
        let may_be_away = entry.backing() != Backing::None
            || self.tier.attached && self.rules.rule(entry.class()).policy.l3.is_some();
        journal.record(self.partitions[spot.partition].id, |out| {
            if may_be_away && !self.takes_deltas(entry) { effect::put(entry, out) } else { edit(entry, out) }
        });
    }

    #[inline]
    fn found<'a>(&'a self, entry: &'a Entry) -> Found<'a> {
        let value = match (entry.form(), entry.value()) {
            (Form::Packed, Value::String(packed)) => {
                Value::String(self.unpacked.alloc(packing::unpack(packed).unwrap_or_default()))
            }
            (Form::Away, _) => Value::String(&[]),
            (_, value) => value,
        };
        Found { value, expires_at_ms: entry.deadline_ms() }
    }
}

/// This copy may have been promoted without a key that another still has, and that one would serve it again if it came
/// to lead.
pub(crate) fn log_absence(key: &Key<'_>, journal: &mut impl Journal) {
    journal.record(key.place.partition, |out| effect::remove_key(key.database, key.bytes, out));
}
