//! The Redis wire format, RESP2 and RESP3. No I/O.
//!
//! - [`Parser`] turns a pipeline of requests into a [`Batch`] of offsets, within [`Limits`].
//! - A [`Request`] is one command's arguments, borrowed from the input; an [`OwnedRequest`] outlives it.
//! - [`Reply`] writes replies in the client's [`Protocol`].
//! - [`frame_length`] finds where a reply ends, for a node that relays one.

mod frame;
mod inline;
mod number;
mod parser;
mod reply;
mod request;

pub use frame::{MalformedFrame, frame_length};
pub use number::{DoubleText, parse_integer};
pub use parser::{Limits, Parsed, Parser, ProtocolError};
pub use reply::{Protocol, Reply};
pub use request::{Arguments, Batch, OwnedRequest, Request};
