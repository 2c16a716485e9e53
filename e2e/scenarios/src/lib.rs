//! What the end-to-end tests and the cluster benchmarks stand on. They see Epsilon as its users do: through the
//! Kubernetes API, `kubectl` and a Redis client.
//!
//! - [`scenario`] and [`scenario_alone`] give a test a [`Namespace`], and print its `diagnosis` on a failure.
//! - [`Kubernetes`] is the local cluster and its faults; [`Operator`] is the operator that runs in it.
//! - [`Objects`] reads and writes one [`Kind`] as JSON; [`Pod`] is what tests ask of a pod.
//! - [`Cache`] is a `CacheCluster`, [`Policy`] a `CachePolicy`, and [`Connection`] a client of one node, with
//!   `tls` if its connection Secret says so.
//! - [`Dataset`] is keys that rest, and [`Load`] keys that keep changing. Both verify every value.
//! - [`Flood`] is more keys than a node can hold.
//! - [`tools`] runs the plugin, Helm, and the health checks of Flux and Argo CD.
//! - [`monitoring`] reads the shipped PodMonitors, alert rules and dashboard.
//! - [`wait`] waits on conditions.

mod cache;
mod connection;
mod dataset;
mod diagnosis;
mod flood;
mod kubernetes;
mod load;
pub mod monitoring;
mod namespace;
mod objects;
mod operator;
mod pod;
mod policy;
mod scenario;
mod tls;
pub mod tools;
pub mod wait;

pub use cache::Cache;
pub use connection::{Connection, Endpoint, NodeInfo, Role};
pub use dataset::Dataset;
pub use flood::Flood;
pub use kubernetes::{Kubernetes, Signal, manifest_path};
pub use load::{LOAD_PREFIX, Load, Tally};
pub use namespace::Namespace;
pub use objects::{Condition, Kind, Objects};
pub use operator::Operator;
pub use pod::Pod;
pub use policy::Policy;
pub use scenario::{scenario, scenario_alone};

/// The current code under a second name and image ID, to roll out to.
pub const NEXT_IMAGE: &str = "localhost/epsilon:next";
