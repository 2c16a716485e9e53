//! The client ports.
//!
//! A `connection` reads into borrowed `buffers` and parses, and `pipeline` runs what was parsed. `stagger` interleaves
//! the connections that do not pipeline, and an [`Embedded`] client has no socket. A [`Session`] is the state that
//! commands change; a [`Client`] is the part of it that other threads can see, through [`Clients`]. They post to its
//! `mailbox`, for instance for `tracking`. What waiting connections hold is their `backlog`.

mod backlog;
mod buffers;
mod connection;
mod embedded;
mod mailbox;
mod pipeline;
mod registry;
mod session;
mod stagger;
pub mod tracking;

pub use connection::serve_client;
pub use embedded::{Embedded, EmbeddedError};
pub use registry::{Client, Clients, Profile, home_of};
pub use session::{Port, Replies, Session};
