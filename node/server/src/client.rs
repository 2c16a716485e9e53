//! The client ports.
//!
//! A `connection` reads and parses, and `pipeline` runs what was parsed. A [`Session`] is the state that commands
//! change; a [`Client`] is the part of it that other threads can see, through [`Clients`]. They
//! post to its `mailbox`, for instance for `tracking`. What waiting connections hold is their `backlog`.

mod backlog;
mod connection;
mod embedded;
mod mailbox;
mod pipeline;
mod registry;
mod session;
pub mod tracking;

pub use connection::serve_client;
pub use embedded::{Embedded, EmbeddedError};
pub use registry::{Client, Clients, Profile, home_of};
pub use session::{Port, Replies, Session};
