//! `CachePolicy`: the rules for one keyspace of a cluster.

mod invalidation;
mod origin;
mod spec;
mod status;
mod tiers;
mod validate;
mod warmup;

pub use invalidation::{EventRule, Invalidation, Propagation};
pub use origin::{HttpOrigin, Mode, Origin, RedisServer, TableFile};
pub use spec::{CachePolicy, CachePolicySpec, Eviction, EvictionAlgorithm, Limits, Replication, ReplicationMode, Ttl};
pub(crate) use spec::{MAX_PREFIX_LENGTH, MAX_PREFIXES, REQUEST_RATE};
pub use status::{CachePolicyStatus, OriginStatus, TierStatus, WarmUpStatus};
pub use tiers::{Compression, CompressionAlgorithm, CompressionWhen, L1, Tier, Write, WriteMode};
pub use validate::ValidPolicy;
pub use warmup::{
    FromDisk, KeyList, ValidWarmup, WARM_ANNOTATION, WARMUP_DIRECTORY, Warmup, WarmupInput, WarmupSource,
};
