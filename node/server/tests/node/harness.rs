//! Starts nodes and talks to them. Every call blocks, and panics if what it waits for does not come.
//!
//! - A [`Node`] is one process. It dies with the test, and its log is printed if the test fails. A [`Volume`]
//!   outlives it.
//! - A [`Cluster`] is several, under an `operator` that runs the production coordinator. A `proxy` in front of a node
//!   stands for a sidecar or a bad network.
//! - A [`Client`] speaks RESP with nothing in between. A [`Dataset`] is keys at rest, and a [`Load`] is traffic.
//! - An [`Origin`] is an HTTP server for policies to read through to.
//! - A [`Request`] is HTTP, and [`Certificates`] are for TLS.

mod certificates;
mod client;
mod cluster;
mod dataset;
mod load;
mod node;
mod operator;
mod origin;
mod proxy;
mod volume;
mod web;

use std::time::{Duration, Instant};

pub use certificates::{Certificates, KeyForm};
pub use client::{Client, Reply, encode};
pub use cluster::{Cluster, Spec};
pub use dataset::Dataset;
pub use load::{Faults, Load};
pub use node::{Node, contained, program};
pub use origin::Origin;
pub use proxy::Flow;
pub use volume::Volume;
pub use web::{Request, Response};

/// Far more than anything takes, since the machine may be busy.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// A CachePolicy for the keys that start with `name:`. `fields` are more of its spec, as in `ttl: {default: 1h}`,
/// with commas between them.
pub fn policy(name: &str, fields: &str) -> String {
    format!(
        "---\napiVersion: cache.epsilon.dev/v1alpha1\nkind: CachePolicy\nmetadata: {{name: {name}}}\n\
         spec: {{cluster: test, prefixes: [\"{name}:\"], {fields}}}\n"
    )
}
