//! Roles, log, hand-off and fencing as a state machine. It does no I/O and reads no clock, so the server and the
//! simulation run the same code.
//!
//! - A [`Replicator`] holds the roles of some partitions. A driver gives it maps, [`Letter`]s and ticks, and pulls
//!   from it the bytes to send and the signals for the operator.
//! - `leading` is a partition on its primary: the `log`, and what each `follower` has. `following` is the other end.
//! - [`Copies`] is the data. An effect is opaque here: the store writes it and the store applies it.
//! - [`Contacts`] says whether this node may still believe its map.
//! - [`wire`] is what travels between two nodes.
//!
//! Two nodes share one session at a time, which delivers in order and loses nothing until it breaks.
//!
//! # Why no acknowledged Sync write is lost
//!
//! A primary acknowledges a write once every copy that the operator could promote has it: those in sync in its map,
//! and those that it has vouched for and that a newer map may therefore list. A promoted copy refuses the old term,
//! so the old primary can never again collect all of its acknowledgements. A copy that could be promoted is never
//! wiped: it first has to leave the in-sync set, through the operator.

mod contacts;
mod copies;
mod follower;
mod following;
mod leading;
mod log;
mod outbox;
mod partition;
mod replicator;
#[cfg(test)]
mod tests;
pub mod wire;

pub use contacts::Contacts;
pub use copies::{Copies, Cursor, Holding};
pub use log::{Position, append_record};
pub use replicator::{Access, Config, Outcome, Progress, Replicator, Ticket};
pub use wire::{Letter, Message};
