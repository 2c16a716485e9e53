//! A cache policy as a node sees it: valid, complete, and in bytes and milliseconds.

use serde::{Deserialize, Serialize};

use crate::events::Invalidation;
use crate::origin::Origin;
use crate::warmup::Preparation;

pub const DATABASE_COUNT: u8 = 16;
pub const ALL_DATABASES: u16 = u16::MAX;
/// The most policies that one cluster takes.
pub const MAX_POLICIES: usize = 2000;
/// The largest key or value, as in Redis.
pub const MAX_VALUE_BYTES: u64 = 512 << 20;

/// The default is how a key that no policy matches behaves: as in Redis.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Policy {
    pub name: String,
    pub prefixes: Vec<String>,
    /// Bit `n` is set if the policy applies in database `n`.
    pub databases: u16,
    pub ttl: Ttl,
    /// `None`: hot keys are not copied to the nodes that receive their reads.
    pub l1: Option<L1>,
    /// Values stay in their node's memory until they are evicted. Only a policy that has L3 can do without.
    pub l2: bool,
    /// `None`: nothing is written to disk.
    pub l3: Option<L3>,
    pub compression: Option<Compression>,
    pub replication: Replication,
    pub eviction: Eviction,
    pub limits: Limits,
    pub mode: Mode,
    /// `None`: no read-through.
    pub origin: Option<Origin>,
    pub invalidation: Invalidation,
    pub warmup: Option<Preparation>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    #[default]
    Enabled,
    /// Hits are also compared with the origin.
    Shadow,
    /// Nothing is cached.
    Bypass,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ttl {
    pub default_ms: Option<u64>,
    pub jitter_percent: u8,
    pub min_ms: Option<u64>,
    pub max_ms: Option<u64>,
    pub sliding: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct L1 {
    pub ttl_ms: u64,
    pub promote_after_hits: u32,
    pub demote_after_idle_ms: u64,
}

/// How a write reaches the disk.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct L3 {
    pub mode: WriteMode,
    /// The longest that a write waits for the disk.
    pub timeout_ms: u64,
    /// Under `Behind`, keys are written once this many wait on a node, or the first has waited `interval_ms`.
    pub batch_size: u32,
    pub interval_ms: u64,
    /// Writes are held while this many keys wait on a node.
    pub max_pending: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum WriteMode {
    Through,
    Behind,
    /// Like `Through`, but the value then leaves memory until it is read.
    Around,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Compression {
    pub algorithm: CompressionAlgorithm,
    /// Shorter strings are left as they are. 0 under `when: Always`.
    pub threshold_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CompressionAlgorithm {
    Lz4,
    Zstd,
    Gzip,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Replication {
    /// `None`: the cluster's.
    pub factor: Option<u8>,
    pub mode: ReplicationMode,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReplicationMode {
    #[default]
    Async,
    Sync,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Eviction {
    pub algorithm: EvictionAlgorithm,
    pub priority: u8,
    pub only_expiring: bool,
    pub frequency_window_ms: u64,
    /// For keys of the form `prefix{owner}:group:rest`.
    pub max_groups_per_owner: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum EvictionAlgorithm {
    #[default]
    Adaptive,
    Lru,
    Lfu,
    LargestFirst,
    Never,
}

/// Each limit is for the whole cluster, one copy counted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Limits {
    pub memory: Option<MemoryLimit>,
    pub entries: Option<u64>,
    pub entry_bytes: u64,
    pub requests_per_second: Option<u64>,
    /// A regular expression in the syntax of the `regex` crate.
    pub key_pattern: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MemoryLimit {
    Percent(u8),
    Bytes(u64),
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            name: String::new(),
            prefixes: Vec::new(),
            databases: ALL_DATABASES,
            ttl: Ttl::default(),
            l1: None,
            l2: true,
            l3: None,
            compression: None,
            replication: Replication::default(),
            eviction: Eviction::default(),
            limits: Limits::default(),
            mode: Mode::default(),
            origin: None,
            invalidation: Invalidation::default(),
            warmup: None,
        }
    }
}

impl Default for Eviction {
    fn default() -> Self {
        Self {
            algorithm: EvictionAlgorithm::default(),
            priority: 5,
            only_expiring: false,
            frequency_window_ms: 3_600_000,
            max_groups_per_owner: None,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self { memory: None, entries: None, entry_bytes: MAX_VALUE_BYTES, requests_per_second: None, key_pattern: None }
    }
}
