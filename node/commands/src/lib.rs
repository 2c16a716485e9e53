//! The command table, and the commands that act on keys. No I/O.
//!
//! - One table describes every [`Command`] to dispatch, routing, [`command_command`] and the docs. [`resolve`] finds a
//!   request's entry in it, and [`Keys`] its keys. What is left out on purpose is in [`UNSUPPORTED`].
//! - An [`Action::Data`] runs here, in a [`Context`], against any `Keyspace`. Its code is under `data/`, by type;
//!   `arguments` reads its arguments, `extended_float` adds floats, and `rdb/` is the payload of `DUMP` and `RESTORE`.
//! - An [`Action::Node`] concerns the connection, the node or the cluster, so the server runs it. [`ScanOptions`],
//!   [`glob_matches`] and [`CommandError`] are shared with it.
//! - An [`Action::Cache`] is about one key, but may have to wait for an origin or a lease, so the server runs it too.
//! - An [`Event`] is what a keyspace notification calls a change that a command made.

mod arguments;
mod command;
mod context;
mod data;
mod error;
mod events;
mod extended_float;
mod introspection;
mod key_positions;
mod lookup;
mod node;
mod rdb;
mod scan;
mod table;
mod unsupported;

pub use arguments::Keyword;
pub use command::{Action, Command, Flags, Group, Handler, Spread};
pub use context::Context;
pub use data::keys::type_name;
pub use data::versioned::{Durability, WriteOptions, version_of};
pub use epsilon_values::glob_matches;
pub use error::CommandError;
pub use events::{Event, EventClasses, Mutation};
pub use introspection::{command_command, write_help};
pub use key_positions::{KeyPositions, Keys};
pub use lookup::{all, lookup, resolve};
pub use node::{CacheCommand, NodeCommand, Subscription};
pub use scan::ScanOptions;
pub use table::INTERNAL;
pub use unsupported::{UNSUPPORTED, Unsupported};
