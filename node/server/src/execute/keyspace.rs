//! The locked shards, as the keyspace that one command sees.

use std::cell::{Cell, OnceCell};

use epsilon_commands::Mutation;
use epsilon_control::PartitionId;
use epsilon_replication::Access;
use epsilon_store::{Key, Store};
use epsilon_values::{Change, Entry, Expiry, Keyspace, NewValue, Notes, Refusal, Usage};

use super::locks::Locks;
use super::{CROSS_NODE_ERROR, Job, changes};
use crate::accounts::Denial;
use crate::shard::Recorder;

/// A command that grows a value by more than this, and not from its arguments, pays for that before the next runs.
const LARGE_VALUE_BYTES: usize = 16 << 10;

/// Why a command could not have a key that it did not declare.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Strayed {
    #[error("{CROSS_NODE_ERROR}")]
    OtherNode,
    #[error("TRYAGAIN A key that the command does not name is on disk, and is being read; the command did not run")]
    Disk,
    #[error("{}", Denial::Key)]
    OtherTenant,
}

pub struct View<'a, 'n> {
    locks: &'a mut Locks<'n>,
    job: &'a Job<'a>,
    changes: Vec<changes::Change>,
    /// The declared keys, already placed and classified.
    keys: &'a [Key<'a>],
    /// The last of them that was used. Commands mostly go through them in order.
    last_used: Cell<usize>,
    database: u8,
    max_value_bytes: usize,
    /// With the database and the key.
    strayed: OnceCell<(Strayed, u8, Box<[u8]>)>,
    large_value: Cell<Option<(PartitionId, usize)>>,
    /// What the command was told that it has, or 0 if it did not ask.
    pub reply_room_bytes: Cell<usize>,
}

impl<'a, 'n> View<'a, 'n> {
    #[inline]
    pub fn new(locks: &'a mut Locks<'n>, job: &'a Job<'a>, keys: &'a [Key<'a>], max_value_bytes: usize) -> Self {
        let (changes, last_used, strayed, large_value, reply_room_bytes) = Default::default();
        Self {
            locks,
            job,
            changes,
            keys,
            last_used,
            database: job.database,
            max_value_bytes,
            strayed,
            large_value,
            reply_room_bytes,
        }
    }

    #[inline]
    pub fn finish(self) -> Result<(), Strayed> {
        if !self.changes.is_empty() {
            changes::announce(self.job, self.changes, self.locks);
        }
        if let Some((partition, bytes)) = self.large_value.get() {
            let (store, replicator) = self.locks.shard_of_mut(partition).halves();
            let excess_bytes = store.excess_bytes(0).min(bytes as u64);
            // If another shard has cheaper keys, its upkeep pays.
            if excess_bytes > 0 && store.cheaper_store().is_none() {
                store.give_way(excess_bytes, replicator);
            }
        }
        let Some((strayed, database, bytes)) = self.strayed.into_inner() else { return Ok(()) };
        if let Strayed::Disk = strayed {
            let place = self.locks.layout.place(&bytes);
            let store = &mut self.locks.shard_of_mut(place.partition).store;
            store.fetch_if_away(&store.key(place, database, &bytes));
        }
        Err(strayed)
    }

    /// `None` once the command has strayed, so that nothing is written on the strength of a key that seemed absent.
    #[inline]
    fn key<'k>(&self, bytes: &'k [u8]) -> Option<Key<'k>> {
        if self.strayed.get().is_some() {
            return None;
        }
        for index in [self.last_used.get(), self.last_used.get() + 1] {
            if let Some(key) = self.keys.get(index)
                && std::ptr::eq(key.bytes, bytes)
                && key.database == self.database
            {
                self.last_used.set(index);
                return Some(Key { bytes, ..*key });
            }
        }
        self.look_up(bytes)
    }

    #[cold]
    fn note(&mut self, key: &Key<'_>, mutation: Mutation) {
        self.changes.push(changes::Change {
            partition: key.place.partition,
            database: key.database,
            key: key.bytes.into(),
            is_first_argument: std::ptr::eq(key.bytes, self.job.request.arg(1)),
            mutation,
        });
    }

    #[inline(never)]
    fn look_up<'k>(&self, bytes: &'k [u8]) -> Option<Key<'k>> {
        if self.keys.first().is_some_and(|first| std::ptr::eq(first.bytes, bytes)) {
            self.last_used.set(0);
        }
        let place = self.locks.layout.place(bytes);
        let shard = self.locks.covers(place.partition).then(|| self.locks.shard_of(place.partition));
        let shard = shard.filter(|shard| shard.replicator.access(place.partition) == Access::Lead);
        let is_declared = || self.keys.iter().any(|key| key.bytes == bytes && key.database == self.database);
        let strayed = match shard.map(|shard| (&shard.store, shard.store.key(place, self.database, bytes))) {
            _ if !self.locks.node.account_of(self.job).is_ok_and(|it| it.is_none_or(|it| it.allows(bytes))) => {
                Strayed::OtherTenant
            }
            Some((store, key)) if !store.is_away(&key) || is_declared() => return Some(key),
            Some(_) => Strayed::Disk,
            None => Strayed::OtherNode,
        };
        _ = self.strayed.set((strayed, self.database, bytes.into()));
        None
    }

    #[inline]
    fn store(&self, key: &Key<'_>) -> &Store {
        &self.locks.shard_of(key.place.partition).store
    }

    #[inline]
    fn open<'k>(&mut self, bytes: &'k [u8]) -> Option<(Key<'k>, &mut Store, &mut Recorder)> {
        let key = self.key(bytes)?;
        let (store, replicator) = self.locks.shard_of_mut(key.place.partition).halves();
        Some((key, store, replicator))
    }

    /// Whatever is being produced for the key is older than this write, even if the write changes nothing.
    #[inline]
    fn open_to_write<'k>(&mut self, bytes: &'k [u8]) -> Option<(Key<'k>, &mut Store, &mut Recorder)> {
        let (key, store, recorder) = self.open(bytes)?;
        recorder.claims.end(&key);
        Some((key, store, recorder))
    }

    #[inline]
    fn write(&mut self, key: &[u8], value: NewValue<'_>, notes: Option<Notes<'_>>, expiry: Expiry) {
        if let Some((key, store, journal)) = self.open_to_write(key) {
            store.put_noted(&key, value, notes, expiry, journal);
            if journal.is_observed() {
                self.note(&key, Mutation::Put { with_deadline: matches!(expiry, Expiry::At(_)) });
            }
        }
    }
}

impl Keyspace for View<'_, '_> {
    fn now_ms(&self) -> u64 {
        self.locks.now_ms
    }

    fn database(&self) -> u8 {
        self.database
    }

    fn select(&mut self, database: u8) {
        self.database = database;
    }

    fn read(&mut self, key: &[u8]) -> Option<Entry<'_>> {
        if !self.job.touches() {
            return self.peek(key);
        }
        let (key, store, journal) = self.open(key)?;
        store.read(&key, journal)
    }

    fn peek(&self, key: &[u8]) -> Option<Entry<'_>> {
        let key = self.key(key)?;
        self.store(&key).peek(&key)
    }

    fn usage(&self, key: &[u8]) -> Option<Usage> {
        let key = self.key(key)?;
        self.store(&key).usage(&key)
    }

    fn notes(&self, key: &[u8]) -> Notes<'_> {
        self.key(key).and_then(|key| self.store(&key).sight(&key)).map(|sighting| sighting.notes).unwrap_or_default()
    }

    fn put(&mut self, key: &[u8], value: NewValue<'_>, expiry: Expiry) {
        self.write(key, value, None, expiry);
    }

    fn put_noted(&mut self, key: &[u8], value: &[u8], notes: Notes<'_>, expiry: Expiry) {
        self.write(key, NewValue::String(value), Some(notes), expiry);
    }

    fn release_lease(&mut self, key: &[u8], token: &[u8], tags: &[&[u8]]) -> bool {
        let (token, now_ms) =
            (str::from_utf8(token).ok().and_then(|it| u64::from_str_radix(it, 16).ok()), self.now_ms());
        token.zip(self.open(key)).is_some_and(|(token, (key, _, it))| it.claims.release(&key, token, tags, now_ms))
    }

    fn max_reply_bytes(&self) -> usize {
        let bytes = self.locks.node.reply_room_bytes();
        self.reply_room_bytes.set(bytes);
        bytes
    }

    fn reaches_disk(&self, key: &[u8]) -> bool {
        self.key(key).is_some_and(|key| self.store(&key).is_tiered(key.class))
    }

    fn remove(&mut self, key: &[u8]) -> bool {
        let Some((key, store, journal)) = self.open_to_write(key) else { return false };
        let was_there = store.remove(&key, journal);
        if was_there && journal.is_observed() {
            self.note(&key, Mutation::Remove);
        }
        was_there
    }

    fn set_expiry(&mut self, key: &[u8], expiry: Expiry) {
        if let Some((key, store, journal)) = self.open_to_write(key) {
            store.set_expiry(&key, expiry, journal);
            if expiry != Expiry::Keep && journal.is_observed() {
                self.note(&key, if expiry == Expiry::Never { Mutation::Persist } else { Mutation::Expire });
            }
        }
    }

    fn patch(&mut self, key: &[u8], offset: usize, bytes: &[u8]) {
        if let Some((key, store, journal)) = self.open_to_write(key) {
            store.patch(&key, offset, bytes, journal);
            if journal.is_observed() {
                self.note(&key, Mutation::Edit { emptied: false });
            }
        }
    }

    fn change(&mut self, key: &[u8], change: &Change<'_>) -> usize {
        let Some((key, store, journal)) = self.open_to_write(key) else { return 0 };
        let members = store.change(&key, change, journal);
        if journal.is_observed() {
            self.note(&key, Mutation::Edit { emptied: members == 0 });
        }
        members
    }

    fn check_size(&self, key: &[u8], bytes: usize) -> Result<(), Refusal> {
        let Some(key) = self.key(key) else { return Ok(()) };
        let rule = self.store(&key).rules().rule(key.class);
        let policy = || rule.policy.name.as_str().into();
        let entry_bytes = rule.policy.limits.entry_bytes as usize;
        if !rule.accepts_key(key.bytes) {
            return Err(Refusal::KeyPattern { policy: policy() });
        }
        if bytes > entry_bytes && entry_bytes < self.max_value_bytes {
            return Err(Refusal::EntrySize { policy: policy(), bytes, max_bytes: entry_bytes });
        }
        if key.bytes.len() > self.max_value_bytes {
            return Err(Refusal::KeyTooLong { bytes: key.bytes.len(), max_bytes: self.max_value_bytes });
        }
        if bytes > self.max_value_bytes {
            return Err(Refusal::TooLarge { bytes, max_bytes: self.max_value_bytes });
        }
        if bytes > LARGE_VALUE_BYTES {
            self.large_value.set(Some((key.place.partition, bytes)));
        }
        Ok(())
    }
}
