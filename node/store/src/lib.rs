//! The memory tier: tables, expiry, eviction and accounting. It does no I/O and reads no clock.
//!
//! - A node has a few [`Store`]s, each behind its own lock. A [`Layout`] gives each `key` a partition and deals the
//!   partitions among the stores, which share one [`Ledger`] and one [`Rulebook`].
//! - The `rules` find a key's policy by its `prefixes`, and `lifetime` applies that policy's `ttl`.
//! - A partition is a `table` of `entry`s, with the `deadlines` at which they expire.
//! - `access` is what commands do, and writes each `effect` to a [`Journal`]; `copies` applies them on a replica.
//! - `room` holds the budget and `quota` the policies' limits, both by the `books`. `victims` picks the policy that
//!   pays, and `eviction` its key.
//! - A value has a `form`: plain, compressed by `packing`, or left to the disk `tier`. `groups` are evicted whole, and
//!   `rate` counts requests.
//! - An invalidation puts up `fences` around the keys of a [`Selector`]. `departures` remembers why keys went.
//! - `upkeep` does what no command waits for, such as the `review` of old keys under new policies or a new role.
//! - `usage` adds up the figures, and [`curve`] estimates what more memory would give.
//! - [`compaction`] moves entries out of the allocator's sparse pages.

mod access;
mod books;
pub mod compaction;
mod copies;
pub mod curve;
mod deadlines;
mod departures;
mod effect;
mod entry;
mod eviction;
mod fences;
mod form;
mod groups;
mod key;
mod ledger;
mod lifetime;
mod packing;
mod prefixes;
mod quota;
mod rate;
mod review;
mod room;
mod rules;
mod selector;
mod store;
mod table;
#[cfg(test)]
mod tests;
mod tier;
mod upkeep;
mod usage;
mod victims;

pub use access::Sighting;
pub use departures::Departure;
pub use effect::{Journal, Lapse, group_effects};
pub use fences::Sweeping;
pub use key::{Key, Layout, Place};
pub use ledger::Ledger;
pub use room::Room;
pub use rules::{Class, InvalidRules, Rule, Rulebook};
pub use selector::{Selector, Target};
pub use store::Store;
pub use tier::{Changes, DiskKey, DiskMark, Fetch, Gate, Record, Warming};
pub use usage::Census;
