//! Where a policy's keys are kept, and in what form: as written, and as a node takes it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use epsilon_control::policy::{self as resolved, MAX_VALUE_BYTES};

use super::CachePolicySpec;
use crate::field::{Amount, AtLeast, Count, DurationText, Size};
use crate::problems::{Review, refusal};
use crate::schema::Rule;

pub(super) const TIERS_REQUIREMENT: &str = "must include L2 or L3, since L1 holds only copies";
const L1_REQUIREMENT: &str = "must be left at its defaults unless tiers includes L1";
const DELAY: AtLeast = AtLeast("1ms");
const HITS: Count<u32> = Count(1, 1_000_000);
const KEYS: Count<u32> = Count(1, 10_000_000);
const THRESHOLD: Size = Size(0, MAX_VALUE_BYTES);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Tier {
    L1,
    L2,
    L3,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct L1 {
    /// The longest that a copy is served before it is fetched from the key's owner again.
    #[schemars(transform = DELAY)]
    pub ttl: DurationText,
    /// How many recent reads through one node make a key hot there.
    #[schemars(transform = HITS)]
    pub promote_after_hits: i32,
    /// A key that is not read for this long is no longer hot.
    #[schemars(transform = DELAY)]
    pub demote_after_idle: DurationText,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Write {
    /// `Through` acknowledges a write when it is on disk. `Behind` acknowledges it at once and writes to disk in
    /// batches. `Around` is like `Through`, but keeps the value out of memory until it is read.
    pub mode: WriteMode,
    /// The longest that a write waits for the disk.
    #[schemars(transform = DELAY)]
    pub timeout: DurationText,
    /// Under `Behind`, a node writes a batch once this many keys wait, or `maxPending` if that is fewer.
    #[schemars(transform = KEYS)]
    pub batch_size: i32,
    /// Under `Behind`, the longest that a key waits for its batch to fill.
    #[schemars(transform = DELAY)]
    pub interval: DurationText,
    /// Under `Behind`, a node holds writes back while this many keys wait.
    #[schemars(transform = KEYS)]
    pub max_pending: i32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum WriteMode {
    Through,
    Behind,
    Around,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Compression {
    /// Which strings are compressed. One that would not get smaller is always left as it is.
    pub when: CompressionWhen,
    /// `LZ4` is the fastest. `Zstd` and `Gzip` save more and cost more.
    pub algorithm: CompressionAlgorithm,
    /// Under `AboveThreshold`, a shorter string is left as it is.
    #[schemars(transform = THRESHOLD)]
    pub threshold: Amount,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum CompressionWhen {
    AboveThreshold,
    Never,
    Always,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum CompressionAlgorithm {
    #[serde(rename = "LZ4")]
    Lz4,
    Zstd,
    Gzip,
}

impl Default for L1 {
    fn default() -> Self {
        Self { ttl: "30s".into(), promote_after_hits: 10, demote_after_idle: "5m".into() }
    }
}

impl Default for Write {
    fn default() -> Self {
        Self {
            mode: WriteMode::Through,
            timeout: "5s".into(),
            batch_size: 100,
            interval: "1s".into(),
            max_pending: 10_000,
        }
    }
}

impl Default for Compression {
    fn default() -> Self {
        Self { when: CompressionWhen::AboveThreshold, algorithm: CompressionAlgorithm::Lz4, threshold: "1Ki".into() }
    }
}

pub(super) fn memory_only() -> Vec<Tier> {
    vec![Tier::L2]
}

/// The API server fills in the defaults of `l1`, so only a departure from them shows that someone set it.
pub(super) fn l1_needs_its_tier() -> Rule {
    let L1 { ttl, promote_after_hits, demote_after_idle } = L1::default();
    let untouched = format!(
        "self.l1.ttl == '{}' && self.l1.promoteAfterHits == {promote_after_hits} && self.l1.demoteAfterIdle == '{}'",
        ttl.0, demote_after_idle.0
    );
    Rule::new(format!("'L1' in self.tiers || ({untouched})"), L1_REQUIREMENT).at("l1")
}

pub(super) fn read_l1(review: &mut Review, spec: &CachePolicySpec) -> Option<resolved::L1> {
    let l1 = resolved::L1 {
        ttl_ms: read_ms(review, "spec.l1.ttl", &spec.l1.ttl),
        promote_after_hits: review.take("spec.l1.promoteAfterHits", HITS.read(spec.l1.promote_after_hits)),
        demote_after_idle_ms: read_ms(review, "spec.l1.demoteAfterIdle", &spec.l1.demote_after_idle),
    };
    let is_listed = spec.tiers.contains(&Tier::L1);
    if !is_listed && spec.l1 != L1::default() {
        review.refuse("spec.l1", L1_REQUIREMENT);
    }
    is_listed.then_some(l1)
}

pub(super) fn read_l2(review: &mut Review, tiers: &[Tier]) -> bool {
    if tiers.iter().all(|tier| *tier == Tier::L1) {
        review.refuse("spec.tiers", refusal(tiers, TIERS_REQUIREMENT));
    }
    tiers.contains(&Tier::L2)
}

pub(super) fn read_l3(review: &mut Review, spec: &CachePolicySpec) -> Option<resolved::L3> {
    let write = &spec.write;
    let max_pending = review.take("spec.write.maxPending", KEYS.read(write.max_pending));
    let l3 = resolved::L3 {
        mode: match write.mode {
            WriteMode::Through => resolved::WriteMode::Through,
            WriteMode::Behind => resolved::WriteMode::Behind,
            WriteMode::Around => resolved::WriteMode::Around,
        },
        timeout_ms: read_ms(review, "spec.write.timeout", &write.timeout),
        // A larger batch could never fill.
        batch_size: review.take("spec.write.batchSize", KEYS.read(write.batch_size)).min(max_pending),
        interval_ms: read_ms(review, "spec.write.interval", &write.interval),
        max_pending,
    };
    spec.tiers.contains(&Tier::L3).then_some(l3)
}

pub(super) fn read_compression(review: &mut Review, spec: &Compression) -> Option<resolved::Compression> {
    let threshold_bytes = review.take("spec.compression.threshold", THRESHOLD.read(&spec.threshold));
    Some(resolved::Compression {
        algorithm: match spec.algorithm {
            CompressionAlgorithm::Lz4 => resolved::CompressionAlgorithm::Lz4,
            CompressionAlgorithm::Zstd => resolved::CompressionAlgorithm::Zstd,
            CompressionAlgorithm::Gzip => resolved::CompressionAlgorithm::Gzip,
        },
        threshold_bytes: match spec.when {
            CompressionWhen::AboveThreshold => threshold_bytes,
            CompressionWhen::Always => 0,
            CompressionWhen::Never => return None,
        },
    })
}

fn read_ms(review: &mut Review, field: &str, written: &DurationText) -> u64 {
    review.take(field, DELAY.read(written)).as_millis() as u64
}
