//! Getting a job to the node that leads its keys.
//!
//! A connection puts the jobs that it cannot finish at once in a [`Wave`]. The wave sends them over a [`Link`], in the
//! form that `envelope` gives; `inbound` is the other end. `spread` joins the replies of a command that was split.
//! `hot_reads` spares a hot key the journey, and `pass_through` takes a read to its origin when all else fails.

mod envelope;
pub mod hot_reads;
mod inbound;
mod link;
mod pass_through;
pub mod spread;
mod wave;

pub use inbound::serve_forwarded;
pub use link::Link;
pub use wave::Wave;
