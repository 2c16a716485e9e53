//! What the operator reports about a policy.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::schema;

/// The policy as the operator last saw it. Live figures are rounded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct CachePolicyStatus {
    /// The `metadata.generation` that this status describes, or -1 before the operator has seen the policy.
    pub observed_generation: i64,
    /// `Ready`, `Reconciling` and `Stalled`, as kstatus defines them.
    #[schemars(transform = schema::conditions)]
    pub conditions: Vec<Condition>,
    /// `spec.prefixes` on one line, for `kubectl get`.
    pub prefixes: String,
    /// The tiers that hold the policy's keys, such as `L1,L2`. Empty while the policy is not in force.
    pub tiers: String,
    /// The number of keys, such as `48k`.
    pub entries: String,
    /// The memory that the keys take, such as `12Mi`.
    pub memory: String,
    /// The share of reads that found their key, such as `96%`.
    pub hit_ratio: String,
    /// The number of keys evicted.
    pub evictions: String,
    /// The number of keys that expired.
    pub expirations: String,
    /// The figures of each of `tiers`.
    pub by_tier: Vec<TierStatus>,
    /// How the origin fares. Absent when the policy has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<OriginStatus>,
    /// The latest warm-up. Absent when there has been none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warm_up: Option<WarmUpStatus>,
    /// While the spec is invalid: the last valid one, as JSON, which stays in force. Absent otherwise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_valid_spec: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct TierStatus {
    /// `L1`, `L2` or `L3`.
    pub tier: String,
    /// The number of reads that the tier answered.
    pub hits: String,
    /// For L3: the number of keys on disk, whether or not they are in memory too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entries: Option<String>,
    /// For L2 and L3: the space that the keys take there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<String>,
    /// The mean time that the tier took for a sample of its reads, such as `1.2us` or `3ms`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latency: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct OriginStatus {
    /// The number of fetches.
    pub calls: String,
    /// The number of fetches that failed.
    pub failures: String,
    /// The mean time of a fetch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latency: Option<String>,
    /// The number of reads that were answered with a value past its TTL.
    pub stale_hits: String,
    /// Under `Shadow`: the number of hits that were compared with the origin.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comparisons: Option<String>,
    /// Under `Shadow`: the share of those that differed, such as `0.4%`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mismatch_rate: Option<String>,
    /// The number of nodes that have stopped asking the origin for a while, since it fails.
    pub open_breakers: i32,
    /// Why the origin cannot be used at all, such as a file that does not parse.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fault: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct WarmUpStatus {
    /// `Running`, `Succeeded` or `Failed`. `DryRun` is a dry run that succeeded, and `Unknown` a run whose Job was deleted.
    pub result: String,
    /// The run's Job, whose log shows its progress.
    pub job: String,
    /// When the Job was made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_time: Option<Time>,
    /// When it ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completion_time: Option<Time>,
    /// The number of keys that it loaded, or in a dry run would have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loaded: Option<i64>,
    /// The number of keys that the cache had already, or that the origin does not have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub skipped: Option<i64>,
    /// The number of keys that could not be loaded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failed: Option<i64>,
    /// Why it failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// Stands for the `warmup` block for which a Job was last made, so that none is made for it again.
    pub revision: String,
    /// The value of the annotation `cache.epsilon.dev/warm` for which a Job was last made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<String>,
}

/// The values of `result`.
impl WarmUpStatus {
    pub const RUNNING: &str = "Running";
    pub const SUCCEEDED: &str = "Succeeded";
    pub const FAILED: &str = "Failed";
    pub const DRY_RUN: &str = "DryRun";
    pub const UNKNOWN: &str = "Unknown";
}

impl Default for CachePolicyStatus {
    fn default() -> Self {
        Self {
            observed_generation: -1,
            conditions: Vec::new(),
            prefixes: String::new(),
            tiers: String::new(),
            entries: String::new(),
            memory: String::new(),
            hit_ratio: String::new(),
            evictions: String::new(),
            expirations: String::new(),
            by_tier: Vec::new(),
            origin: None,
            warm_up: None,
            last_valid_spec: None,
        }
    }
}

impl super::CachePolicySpec {
    /// The text for [`CachePolicyStatus::prefixes`]: the first few prefixes, and a count of the rest.
    pub fn prefixes_column(&self) -> String {
        const SHOWN: usize = 3;
        let shown = self.prefixes.iter().take(SHOWN).map(|prefix| if prefix.is_empty() { "\"\"" } else { prefix });
        let rest = (self.prefixes.len() > SHOWN).then(|| format!("+{}", self.prefixes.len() - SHOWN));
        shown.chain(rest.as_deref()).collect::<Vec<_>>().join(",")
    }
}
