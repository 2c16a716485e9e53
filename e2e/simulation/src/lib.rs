//! A seeded simulation of one cluster. The coordinator, replication and the store are the production code; time, the
//! network, Kubernetes and the two programs' drivers are simulated. One seed always gives the same run.
//!
//! - [`run`] draws a `setup` from the seed and plays it in a `world`, one event of the `agenda` at a time.
//! - `node` and `operator` drive the production code as the real programs do, over the `network` and `kubernetes`.
//! - `script` makes the changes and the faults, while clients send the `workload`.
//! - The `referee` sees everything, and names the first [`Violation`] of a promise. `convergence` judges the end.

mod agenda;
mod convergence;
mod kubernetes;
mod network;
mod node;
mod operator;
mod referee;
mod script;
mod setup;
mod workload;
mod world;

pub use agenda::Trace;
pub use referee::{Tally, Violation};

/// Plays one seed to its end, or to the first broken promise.
pub fn run(seed: u64, trace: Option<Trace>) -> Result<Tally, Violation> {
    world::World::new(seed, trace).play()
}
