//! The simplest keyspace that keeps the trait's promises.

use std::collections::BTreeMap;

use epsilon_values::{Change, Collection, DATABASES, Entry, Expiry, Keyspace, NewValue, Notes, Refusal, Usage, Value};

#[derive(Clone, Debug, PartialEq)]
pub enum Stored {
    String(Vec<u8>),
    Collection(Box<Collection>),
}

/// Each key's value and deadline.
type Database = BTreeMap<Vec<u8>, (Stored, Option<u64>)>;

#[derive(Debug)]
pub struct Memory {
    pub databases: [Database; DATABASES as usize],
    pub now_ms: u64,
    pub database: u8,
    pub default_ttl_ms: Option<u64>,
    pub max_value_bytes: usize,
    /// If set, using any other key panics.
    pub declared_keys: Option<Vec<Vec<u8>>>,
    /// Lookups that count as a hit or a miss.
    pub reads: usize,
}

impl Default for Memory {
    fn default() -> Self {
        Self {
            databases: Default::default(),
            now_ms: 1_000_000,
            database: 0,
            default_ttl_ms: None,
            max_value_bytes: 1 << 20,
            declared_keys: None,
            reads: 0,
        }
    }
}

impl Memory {
    fn database_for(&self, key: &[u8]) -> usize {
        assert!(
            self.declared_keys.as_ref().is_none_or(|keys| keys.iter().any(|known| known == key)),
            "{key:?} was not declared"
        );
        self.database.into()
    }

    fn existing(&mut self, key: &[u8]) -> &mut (Stored, Option<u64>) {
        assert!(self.peek(key).is_some(), "{key:?} must exist");
        self.databases[self.database_for(key)].get_mut(key).unwrap()
    }

    fn deadline(&self, key: &[u8], expiry: Expiry) -> Option<u64> {
        match (expiry, self.peek(key)) {
            (Expiry::Keep, Some(entry)) => entry.expires_at_ms,
            (Expiry::Keep | Expiry::Unspecified, _) => self.default_ttl_ms.map(|ttl_ms| self.now_ms + ttl_ms),
            (Expiry::Never, _) => None,
            (Expiry::At(at_ms), _) => {
                assert!(at_ms > self.now_ms && i64::try_from(at_ms).is_ok());
                Some(at_ms)
            }
        }
    }
}

impl Keyspace for Memory {
    fn put_noted(&mut self, key: &[u8], value: &[u8], _: Notes<'_>, expiry: Expiry) {
        self.put(key, NewValue::String(value), expiry);
    }

    /// It grants none.
    fn release_lease(&mut self, _: &[u8], _: &[u8], _: &[&[u8]]) -> bool {
        false
    }

    fn reaches_disk(&self, _: &[u8]) -> bool {
        false
    }

    fn now_ms(&self) -> u64 {
        self.now_ms
    }

    fn database(&self) -> u8 {
        self.database
    }

    fn select(&mut self, database: u8) {
        self.database = database;
    }

    fn read(&mut self, key: &[u8]) -> Option<Entry<'_>> {
        self.reads += 1;
        self.peek(key)
    }

    fn peek(&self, key: &[u8]) -> Option<Entry<'_>> {
        let (stored, expires_at_ms) = self.databases[self.database_for(key)].get(key)?;
        let value = match stored {
            Stored::String(bytes) => Value::String(bytes),
            Stored::Collection(collection) => Value::Collection(collection),
        };
        expires_at_ms.is_none_or(|at_ms| at_ms > self.now_ms).then_some(Entry { value, expires_at_ms: *expires_at_ms })
    }

    fn usage(&self, key: &[u8]) -> Option<Usage> {
        let value_bytes = match self.peek(key)?.value {
            Value::String(bytes) => bytes.len(),
            Value::Collection(collection) => collection.heap_bytes(),
        };
        Some(Usage { bytes: key.len() + value_bytes, frequency: 1 })
    }

    fn put(&mut self, key: &[u8], value: NewValue<'_>, expiry: Expiry) {
        let stored = match value {
            NewValue::String(bytes) => Stored::String(bytes.to_vec()),
            NewValue::Collection(collection) => {
                assert!(!collection.is_empty());
                Stored::Collection(collection)
            }
        };
        let deadline = self.deadline(key, expiry);
        self.databases[self.database_for(key)].insert(key.to_vec(), (stored, deadline));
    }

    fn remove(&mut self, key: &[u8]) -> bool {
        self.peek(key).is_some() && self.databases[self.database_for(key)].remove(key).is_some()
    }

    fn set_expiry(&mut self, key: &[u8], expiry: Expiry) {
        self.existing(key).1 = self.deadline(key, expiry);
    }

    fn patch(&mut self, key: &[u8], offset: usize, bytes: &[u8]) {
        let (Stored::String(value), _) = self.existing(key) else { panic!("{key:?} must be a string") };
        value.resize(value.len().max(offset + bytes.len()), 0);
        value[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    fn change(&mut self, key: &[u8], change: &Change<'_>) -> usize {
        let (Stored::Collection(collection), _) = self.existing(key) else { panic!("{key:?} must be a collection") };
        collection.apply(change).unwrap();
        let len = collection.len();
        if len == 0 {
            self.remove(key);
        }
        len
    }

    fn check_size(&self, _key: &[u8], bytes: usize) -> Result<(), Refusal> {
        let max_bytes = self.max_value_bytes;
        if bytes > max_bytes { Err(Refusal::TooLarge { bytes, max_bytes }) } else { Ok(()) }
    }
}
