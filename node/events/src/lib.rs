//! Invalidation events: where they come from, and which keys they name.
//!
//! - A [`Source`] takes each `event` through the policies' [`Rules`], and has a [`Cache`] remove what they name. It
//!   keeps to a `rate`, and counts what it does in its [`Figures`].
//! - A webhook's events come with a [`signature`]. The others are read from a `broker`, and those that their broker
//!   does not keep wait in a `backlog`.
//! - What has been done is in the `memory` of every node. They tell each other as [`News`].

mod backlog;
mod broker;
mod event;
mod figures;
mod memory;
mod rate;
mod rules;
pub mod signature;
mod source;

pub use backlog::Role;
pub use broker::consume;
pub use event::{BadEvent, MAX_EVENT_BYTES};
pub use figures::{DELAY_BOUNDS, Delays, Figures};
pub use memory::News;
pub use rules::{Removal, Rules};
pub use source::{Cache, Outcome, Refusal, Removed, Source};

fn unix_time() -> std::time::Duration {
    std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Stands for `bytes` on every node, and in every release.
fn digest(kind: &str, bytes: &[u8]) -> u64 {
    let mut context = ring::digest::Context::new(&ring::digest::SHA256);
    [kind.as_bytes(), b":", bytes].into_iter().for_each(|part| context.update(part));
    context.finish().as_ref()[..8].iter().fold(0, |digest, &byte| digest << 8 | u64::from(byte))
}
