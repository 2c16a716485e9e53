//! What stands behind a cache: HTTP servers, other Redis servers and files.
//!
//! - An [`Origin`] fetches one key, within a timeout, a rate cap (`rate`) and a circuit breaker (`breaker`).
//! - [`http`] and [`redis`] speak to servers, which a [`Dialer`] finds. `template` puts a key into a URL.
//! - A [`ReplyBudget`] bounds the memory of the replies that are being read.
//! - [`mod@file`] reads tables and lists of keys as people save them.

mod breaker;
mod budget;
mod dialer;
mod error;
pub mod file;
pub mod http;
mod origin;
mod rate;
pub mod redis;
mod template;

pub use budget::ReplyBudget;
pub use dialer::{Dialer, Stream};
pub use error::FetchError;
pub use origin::{Fetched, Origin, Request, Urgency};
