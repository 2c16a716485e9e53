//! The store as a command sees it.

use crate::{Change, Collection, Notes};

/// How many databases a client may select from.
pub const DATABASES: u8 = 16;

/// The type of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    Hash,
    Set,
    SortedSet,
    List,
}

/// A stored value, borrowed from the store.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    String(&'a [u8]),
    Collection(&'a Collection),
}

impl Value<'_> {
    pub fn kind(self) -> Kind {
        match self {
            Value::String(_) => Kind::String,
            Value::Collection(collection) => collection.kind(),
        }
    }
}

/// A live key's value and deadline.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry<'a> {
    pub value: Value<'a>,
    /// Unix time. Always later than [`Keyspace::now_ms`].
    pub expires_at_ms: Option<u64>,
}

/// A value on its way into the store. A collection is never empty.
#[derive(Debug)]
pub enum NewValue<'a> {
    String(&'a [u8]),
    Collection(Box<Collection>),
}

/// What a write asks of a key's deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// The client gave none, so the policy's default TTL applies.
    Unspecified,
    /// The key keeps the deadline that it has. For a new key this is `Unspecified`.
    Keep,
    /// The client asked for no deadline, as `PERSIST` does.
    Never,
    /// Unix time in milliseconds, later than [`Keyspace::now_ms`] and at most `i64::MAX`.
    At(u64),
}

/// What a key costs and how much it is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// All that the store accounts to the key.
    pub bytes: usize,
    /// The eviction algorithm's count of recent uses.
    pub frequency: u8,
}

/// Why a value may not be stored. The message is the error reply, without its `ERR`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("a value of {bytes} bytes is too large: a node of this size takes at most {max_bytes}")]
    TooLarge { bytes: usize, max_bytes: usize },
    #[error("a key of {bytes} bytes is too long: a node of this size takes at most {max_bytes}")]
    KeyTooLong { bytes: usize, max_bytes: usize },
    #[error("a value of {bytes} bytes is too large: limits.entrySize of policy {policy} is {max_bytes}")]
    EntrySize { policy: Box<str>, bytes: usize, max_bytes: usize },
    #[error("the key does not match limits.keyPattern of policy {policy}")]
    KeyPattern { policy: Box<str> },
}

/// The keys that one command may use. Every method acts on the selected database, and treats an expired key as absent.
///
/// The mutators cannot fail: a write is admitted before it runs, and a command calls [`Keyspace::check_size`] before
/// its first mutation.
pub trait Keyspace {
    /// Unix time, which stands still during a command.
    fn now_ms(&self) -> u64;

    fn database(&self) -> u8;

    /// Selects a database below [`DATABASES`]. A command that calls this selects the former one again before it ends.
    fn select(&mut self, database: u8);

    /// Looks a key up for a client: counts as a hit or a miss, and as a use of the key.
    fn read(&mut self, key: &[u8]) -> Option<Entry<'_>>;

    /// Looks a key up and leaves no trace. Several keys can be held at once.
    fn peek(&self, key: &[u8]) -> Option<Entry<'_>>;

    /// For `MEMORY USAGE` and `OBJECT FREQ`. Leaves no trace.
    fn usage(&self, key: &[u8]) -> Option<Usage>;

    /// What [`Keyspace::put_noted`] stored with a key that [`Keyspace::peek`] finds. Leaves no trace.
    fn notes(&self, _key: &[u8]) -> Notes<'_> {
        Notes::default()
    }

    /// Stores a value in place of whatever the key held.
    fn put(&mut self, key: &[u8], value: NewValue<'_>, expiry: Expiry);

    /// Stores a string with notes. Any other write of a whole value with a deadline of its own drops them.
    fn put_noted(&mut self, key: &[u8], value: &[u8], notes: Notes<'_>, expiry: Expiry);

    /// Ends the lease with this token, and returns whether it was still good for a value with these tags.
    fn release_lease(&mut self, key: &[u8], token: &[u8], tags: &[&[u8]]) -> bool;

    /// For a reply that may repeat stored values.
    fn max_reply_bytes(&self) -> usize {
        512 << 20
    }

    /// Whether a value under this key can be written to disk.
    fn reaches_disk(&self, key: &[u8]) -> bool;

    /// Returns whether the key was there.
    fn remove(&mut self, key: &[u8]) -> bool;

    /// Changes the deadline of an existing key.
    fn set_expiry(&mut self, key: &[u8], expiry: Expiry);

    /// Writes `bytes` at `offset` of an existing string, first growing it with zeros if it is too short. The key keeps
    /// its deadline.
    fn patch(&mut self, key: &[u8], offset: usize, bytes: &[u8]);

    /// Applies a change that fits an existing collection, and returns how many members it then has. The key keeps its
    /// deadline, or is removed if no member is left.
    fn change(&mut self, key: &[u8], change: &Change<'_>) -> usize;

    /// Whether this key may be written, with a value of so many bytes.
    fn check_size(&self, key: &[u8], bytes: usize) -> Result<(), Refusal>;
}
