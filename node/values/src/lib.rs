//! What a key can hold, and how commands reach it. No I/O.
//!
//! - [`Keyspace`] is the store as a command sees it; [`Value`], [`NewValue`] and [`Expiry`] pass through it.
//! - A [`Collection`] is a [`Hash`], [`Set`], [`SortedSet`] or [`List`]. It is read directly, and altered only by a
//!   [`Change`], so a copy that applies the same changes holds the same members in the same order.
//! - A string may have [`Notes`], such as tags.
//! - Collections and changes both have a binary encoding, for replication and for disk: see `codec`.
//! - `table` holds the members of all but lists, and `ranking` the order of a sorted set.
//! - [`glob_matches`] is the pattern matching of `KEYS`, `SCAN` and invalidations.

mod change;
mod codec;
mod collection;
mod glob;
mod hash;
mod keyspace;
mod list;
mod notes;
mod ranking;
mod set;
mod sorted_set;
mod table;

pub use change::{Change, End};
pub use codec::DecodeError;
pub use collection::{Collection, Misfit};
pub use glob::glob_matches;
pub use hash::Hash;
pub use keyspace::{DATABASES, Entry, Expiry, Keyspace, Kind, NewValue, Refusal, Usage, Value};
pub use list::List;
pub use notes::{MAX_NOTE_BYTES, MAX_TAGS, Notes, Placement};
pub use set::Set;
pub use sorted_set::SortedSet;
pub use table::SMALL_COLLECTION_MEMBERS;
