//! A policy as it is written. Doc comments on fields are the descriptions that `kubectl explain` shows.

#![allow(clippy::duplicated_attributes, reason = "several printer columns have one type")]

use std::borrow::Cow;

use kube::CustomResource;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};

use epsilon_control::policy::{DATABASE_COUNT, MAX_VALUE_BYTES};

use super::{
    CachePolicyStatus, Compression, Invalidation, L1, Mode, Origin, Tier, Warmup, Write, origin, tiers, warmup,
};
use crate::cluster::REPLICATION_FACTOR;
use crate::field::{Amount, AtLeast, Count, DurationText, Share, Size, in_order};
use crate::names;
use crate::schema::{self, Rule};

pub(crate) const MAX_PREFIXES: usize = 64;
pub(crate) const MAX_PREFIX_LENGTH: usize = 256;
pub(super) const DATABASE: Count<u8> = Count(0, DATABASE_COUNT - 1);
pub(super) const TTL: AtLeast = AtLeast("1ms");
pub(super) const JITTER_PERCENT: Count<u8> = Count(0, 99);
pub(super) const PRIORITY: Count<u8> = Count(1, 10);
pub(super) const FREQUENCY_WINDOW: AtLeast = AtLeast("1s");
pub(super) const QUOTA: Share = Share(Size(1 << 10, 512 << 40));
pub(super) const ENTRIES: Count<u64> = Count(1, 1_000_000_000_000);
pub(super) const GROUPS: Count<u32> = Count(1, 1_000_000);
pub(crate) const REQUEST_RATE: Count<u64> = Count(1, 1_000_000_000);
pub(super) const ENTRY_SIZE: Size = Size(1, MAX_VALUE_BYTES);

/// Which keys the policy governs, and how.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "cache.epsilon.dev",
    version = "v1alpha1",
    kind = "CachePolicy",
    doc = "The rules for one keyspace of a CacheCluster.",
    namespaced,
    shortname = "cpol",
    category = "epsilon",
    schema = "manual",
    derive = "PartialEq",
    status = "CachePolicyStatus",
    printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"),
    printcolumn(name = "Prefixes", type_ = "string", json_path = ".status.prefixes"),
    printcolumn(name = "TTL", type_ = "string", json_path = ".spec.ttl.default"),
    printcolumn(name = "Tiers", type_ = "string", json_path = ".status.tiers"),
    printcolumn(name = "Entries", type_ = "string", json_path = ".status.entries"),
    printcolumn(name = "Hit-Ratio", type_ = "string", json_path = ".status.hitRatio"),
    printcolumn(name = "Warm-Up", type_ = "string", json_path = ".status.warmUp.result"),
    printcolumn(name = "Ready", type_ = "string", json_path = r#".status.conditions[?(@.type=="Ready")].status"#),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
#[schemars(transform = tiers::l1_needs_its_tier(), transform = origin::shadow_needs_an_origin())]
#[schemars(transform = warmup::keys_need_an_origin(), transform = warmup::l3_needs_its_tiers())]
pub struct CachePolicySpec {
    /// The name of a CacheCluster in the same namespace. The policy waits until that exists.
    #[schemars(length(max = 253))]
    #[schemars(transform = Rule::new(names::CLUSTER.expression("self"), names::CLUSTER.requirement))]
    #[schemars(transform = Rule::immutable("create a new CachePolicy for the other cluster"))]
    pub cluster: String,
    /// A key belongs to the policy with its longest matching prefix, and `""` matches every key. Of two policies
    /// that claim the same prefix in the same database, the older is used and the newer is not used at all.
    #[schemars(length(min = 1, max = MAX_PREFIXES), inner(length(max = MAX_PREFIX_LENGTH)))]
    #[schemars(extend("x-kubernetes-list-type" = "set"))]
    pub prefixes: Vec<String>,
    /// The Redis databases in which the policy applies. When absent: all sixteen.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = DATABASE_COUNT), inner(range(min = DATABASE.0, max = DATABASE.1)))]
    #[schemars(extend("x-kubernetes-list-type" = "set"))]
    pub databases: Option<Vec<i32>>,
    /// Under `Shadow`, hits are also compared with the origin in the background. Under `Bypass` nothing is cached and
    /// no warm-up runs, and leaving it brings no old value back.
    #[serde(default)]
    pub mode: Mode,
    /// How long keys live.
    #[serde(default)]
    pub ttl: Ttl,
    /// Where keys are kept. `L1`: copies of hot keys, on the nodes that receive their reads. `L2`: the cluster's
    /// memory. `L3`: the nodes' volumes. On a cluster without `l3`, L2 stands in for L3, and the status says so.
    #[serde(default = "tiers::memory_only")]
    #[schemars(length(max = 3), extend("x-kubernetes-list-type" = "set"))]
    #[schemars(transform = Rule::new("'L2' in self || 'L3' in self", tiers::TIERS_REQUIREMENT))]
    pub tiers: Vec<Tier>,
    /// Which keys count as hot, and for how long.
    #[serde(default)]
    pub l1: L1,
    /// How a write reaches the lowest tier. Without L3, every mode ends in L2, and no write waits or is batched.
    #[serde(default)]
    pub write: Write,
    /// How keys are copied between nodes.
    #[serde(default)]
    pub replication: Replication,
    /// Which keys go when memory is short.
    #[serde(default)]
    pub eviction: Eviction,
    /// Quotas and refusals. Each is for the whole cluster, with one copy of a key counted.
    #[serde(default)]
    pub limits: Limits,
    /// How strings are compressed, in memory and on disk. Clients never see it.
    #[serde(default)]
    pub compression: Compression,
    /// Where a read that misses gets its value. When absent: no read-through.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    /// How the policy's keys are invalidated, and by which events.
    #[serde(default)]
    pub invalidation: Invalidation,
    /// Fills the cache, once for each change of this block and on its schedule. When absent: no warm-up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warmup: Option<Warmup>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(transform = in_order("min", "default"))]
#[schemars(transform = in_order("min", "max"))]
#[schemars(transform = in_order("default", "max"))]
pub struct Ttl {
    /// The TTL of a write that brings none. When absent: `max`, or no expiry.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = TTL)]
    pub default: Option<DurationText>,
    /// Varies the default TTL by up to this share either way, so that keys written together do not expire together.
    #[schemars(transform = JITTER_PERCENT)]
    pub jitter_percent: i32,
    /// A shorter TTL is raised to this, and no key is evicted before it is this old.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = TTL)]
    pub min: Option<DurationText>,
    /// No key outlives this, whatever a client asks.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = TTL)]
    pub max: Option<DurationText>,
    /// Whether a hit restarts the key's TTL.
    pub sliding: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Replication {
    /// How many nodes hold each key. The cluster's `replicationFactor` is both the default and the cap.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = REPLICATION_FACTOR)]
    pub factor: Option<i32>,
    /// `Async` acknowledges a write at once, so a crash may lose the last moments' writes. `Sync` acknowledges it
    /// when every in-sync copy has it.
    pub mode: ReplicationMode,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ReplicationMode {
    #[default]
    Async,
    Sync,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Eviction {
    /// `Adaptive` keeps keys that are read again and resists scans. `LRU` evicts the least recently used, `LFU` the
    /// least often used and `LargestFirst` the largest. With `Never`, a write that does not fit is refused.
    pub algorithm: EvictionAlgorithm,
    /// Policies with a lower priority lose their keys first.
    #[schemars(transform = PRIORITY)]
    pub priority: i32,
    /// Whether keys without a TTL are spared, as under Redis's `volatile-*` policies.
    pub only_expiring: bool,
    /// The period over which `LFU` counts uses.
    #[schemars(transform = FREQUENCY_WINDOW)]
    pub frequency_window: DurationText,
    /// For keys of the form `prefix{owner}:group:rest`: the most groups that one owner keeps. Beyond it, the owner's
    /// least recently used group is evicted whole. When absent: keys are not grouped.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = GROUPS)]
    pub max_groups_per_owner: Option<i32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum EvictionAlgorithm {
    #[default]
    Adaptive,
    #[serde(rename = "LRU")]
    Lru,
    #[serde(rename = "LFU")]
    Lfu,
    LargestFirst,
    Never,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Limits {
    /// The memory that the policy's keys may take: a share of the data budget, or a size. Beyond it, the policy
    /// evicts its own keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = QUOTA)]
    pub memory: Option<Amount>,
    /// The most keys. Beyond it, the policy evicts its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = ENTRIES)]
    pub entries: Option<i64>,
    /// A write of a larger entry is refused.
    #[schemars(transform = ENTRY_SIZE)]
    pub entry_size: Amount,
    /// Requests for the policy's keys beyond this rate are refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = REQUEST_RATE)]
    pub requests_per_second: Option<i64>,
    /// A regular expression, without look-around or backreferences. A write under a key that it does not match is
    /// refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1024))]
    pub key_pattern: Option<String>,
}

impl JsonSchema for CachePolicy {
    fn schema_name() -> Cow<'static, str> {
        "CachePolicy".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        schema::resource::<CachePolicySpec, CachePolicyStatus>(
            "The rules for one keyspace of a CacheCluster. A key that no policy matches behaves as in Redis: it has \
             no TTL of its own and may be evicted.",
        )
    }
}

impl Default for Eviction {
    fn default() -> Self {
        let unmatched = epsilon_control::policy::Eviction::default();
        Self {
            algorithm: EvictionAlgorithm::default(),
            priority: unmatched.priority.into(),
            only_expiring: unmatched.only_expiring,
            frequency_window: DurationText::from_ms(unmatched.frequency_window_ms),
            max_groups_per_owner: None,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self { memory: None, entries: None, entry_size: "1Mi".into(), requests_per_second: None, key_pattern: None }
    }
}
