//! The handlers of the data commands, each named after its command.
//!
//! A handler checks its arguments, types and sizes in the order that Redis does, so that a request with two faults gets
//! the same error, and only then changes a key. It looks a key up with `read` if the client is after its value, and
//! with `peek` on the way to a write.

pub(crate) mod bit_fields;
pub(crate) mod bits;
mod collections;
pub(crate) mod counters;
pub(crate) mod dumps;
pub(crate) mod expiry;
pub(crate) mod hashes;
pub(crate) mod inspection;
pub(crate) mod keys;
pub(crate) mod lists;
pub(crate) mod sampling;
pub(crate) mod sets;
pub(crate) mod sort;
pub(crate) mod sorted_set_algebra;
pub(crate) mod sorted_set_ranges;
pub(crate) mod sorted_sets;
pub(crate) mod strings;
pub(crate) mod subsequence;
mod typed;
pub mod versioned;

type Outcome = Result<(), crate::CommandError>;
