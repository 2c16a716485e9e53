//! `CachePolicy`: the rules for one keyspace of a cluster.

mod resolve;
mod spec;
mod status;
mod tiers;

pub use spec::{CachePolicy, CachePolicySpec, Eviction, EvictionAlgorithm, Limits, Replication, ReplicationMode, Ttl};
pub use status::{CachePolicyStatus, TierStatus, WarmUpStatus};
pub use tiers::{Compression, CompressionAlgorithm, CompressionWhen, L1, Tier, Write, WriteMode};
