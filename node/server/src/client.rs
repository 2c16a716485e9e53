//! The client ports.
//!
//! A `connection` reads and parses, and `pipeline` runs what was parsed. A [`Session`] is the state that commands
//! change; a [`Client`] is the part of it that other threads can see, through [`Clients`].

mod connection;
mod pipeline;
mod registry;
mod session;

pub use connection::serve_client;
pub use registry::{Client, Clients};
pub use session::{Port, Session};
