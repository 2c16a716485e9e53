//! What the operator and the cache nodes say to each other. Plain data: no I/O and no Kubernetes.
//!
//! - [`slot`] takes a key to its Redis slot and its partition.
//! - [`map`] says which node holds which partition. Only the operator writes it. A [`node_id`] names one run of one pod.
//! - [`policy`] is a `CachePolicy` once it has been validated and given its defaults. [`origin`], [`events`] and
//!   [`warmup`] are its larger parts, and [`access`] is a cluster's users.
//! - [`message`] is the stream between the operator and one node; [`report`] is what comes up that stream.
//! - The ports and [`data_budget_bytes`], on which both sides must agree, are in this file.
//!
//! Everything here travels as JSON. A reader ignores fields that it does not know, and a field added after the
//! first release has a default, so an operator and nodes of different releases understand each other.

pub mod access;
pub mod events;
pub mod map;
pub mod message;
pub mod node_id;
pub mod origin;
pub mod policy;
pub mod report;
pub mod slot;
pub mod warmup;

pub use map::{Assignment, Epoch, Member, MemberState, PartitionMap, Predecessor};
pub use node_id::{NodeId, Ordinal};
pub use policy::Policy;
pub use slot::{PartitionId, Partitioning};

/// Plain Redis: any node answers any key.
pub const REDIS_PORT: u16 = 6379;
/// Redis Cluster: a node redirects what it does not own.
pub const CLUSTER_PORT: u16 = 6380;
/// The cache API, health and metrics.
pub const HTTP_PORT: u16 = 8080;
/// Peers and the operator, under mutual TLS.
pub const INTERNAL_PORT: u16 = 7379;

/// The bytes of a node's memory limit that may hold entries. The rest is for the program, its connections and its
/// replication log.
pub fn data_budget_bytes(memory_bytes: u64) -> u64 {
    const PROGRAM_BYTES: u64 = 16 << 20;
    (memory_bytes - memory_bytes / 12).saturating_sub(PROGRAM_BYTES).max(memory_bytes / 4)
}
