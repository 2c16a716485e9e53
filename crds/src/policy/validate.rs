//! From a policy as it is written to the policy that a node enforces.

use epsilon_control::policy as resolved;

use super::spec::{
    DATABASE, ENTRIES, ENTRY_SIZE, FREQUENCY_WINDOW, GROUPS, JITTER_PERCENT, MAX_PREFIX_LENGTH, MAX_PREFIXES, PRIORITY,
    QUOTA, REQUEST_RATE, TTL,
};
use super::{CachePolicy, Eviction, EvictionAlgorithm, Limits, Replication, ReplicationMode, Ttl};
use super::{Origin, ValidWarmup, invalidation, origin, tiers, warmup};
use crate::cluster::REPLICATION_FACTOR;
use crate::field::DurationText;
use crate::names;
use crate::problems::{Problems, Review, refusal};
use crate::references::Resolver;

/// Every node compiles every pattern, and may hold thousands of them.
const MAX_COMPILED_PATTERN_BYTES: usize = 1 << 20;

/// A policy whose every value is in range and has its default.
#[derive(Clone, Debug, PartialEq)]
pub struct ValidPolicy {
    /// Its origin still lacks what [`ValidPolicy::resolve`] reads from a Secret or ConfigMap.
    pub policy: resolved::Policy,
    pub warmup: Option<ValidWarmup>,
    written_origin: Option<Origin>,
}

impl ValidPolicy {
    /// The policy for the nodes. If its origin's Secret or ConfigMap cannot be had, all else in it still holds.
    pub fn resolve(&self, resolver: &mut Resolver<'_>) -> resolved::Policy {
        let mut policy = self.policy.clone();
        let origin = self.written_origin.as_ref().zip(policy.origin.take());
        policy.origin = origin.and_then(|(written, origin)| origin::complete(resolver, written, origin));
        policy
    }
}

impl CachePolicy {
    /// Repeats the schema's checks of values, since an object may predate them, and adds those that CEL cannot make.
    pub fn validate(&self) -> Result<ValidPolicy, Problems> {
        let (spec, mut review) = (&self.spec, Review::default());
        review.take("spec.cluster", names::CLUSTER.read(&spec.cluster));
        let mut policy = resolved::Policy {
            name: review.take("metadata.name", names::OBJECT.read(self.metadata.name.as_deref().unwrap_or(""))),
            prefixes: read_prefixes(&mut review, &spec.prefixes),
            databases: spec
                .databases
                .as_ref()
                .map_or(resolved::ALL_DATABASES, |list| read_databases(&mut review, list)),
            ttl: read_ttl(&mut review, &spec.ttl),
            l1: tiers::read_l1(&mut review, spec),
            l2: tiers::read_l2(&mut review, &spec.tiers),
            l3: tiers::read_l3(&mut review, spec),
            compression: tiers::read_compression(&mut review, &spec.compression),
            replication: read_replication(&mut review, &spec.replication),
            eviction: read_eviction(&mut review, &spec.eviction),
            limits: read_limits(&mut review, &spec.limits),
            mode: origin::read_mode(&mut review, spec),
            origin: spec.origin.as_ref().and_then(|written| origin::read(&mut review, written)),
            invalidation: invalidation::read(&mut review, &spec.invalidation, &spec.prefixes),
            warmup: None,
        };
        let warmup = warmup::read(&mut review, spec, &policy);
        policy.warmup = warmup.as_ref().and_then(ValidWarmup::preparation);
        review.conclude(ValidPolicy { policy, warmup, written_origin: spec.origin.clone() })
    }
}

fn read_prefixes(review: &mut Review, prefixes: &[String]) -> Vec<String> {
    if !(1..=MAX_PREFIXES).contains(&prefixes.len()) {
        let requirement = format!("must list from 1 to {MAX_PREFIXES} prefixes (\"\" matches every key)");
        review.refuse("spec.prefixes", refusal(&prefixes.len(), &requirement));
    }
    for (index, prefix) in prefixes.iter().enumerate() {
        if prefix.chars().count() > MAX_PREFIX_LENGTH {
            let requirement = format!("must have at most {MAX_PREFIX_LENGTH} characters");
            review.refuse(format!("spec.prefixes[{index}]"), refusal(&prefix.chars().count(), &requirement));
        }
    }
    prefixes.to_vec()
}

fn read_databases(review: &mut Review, databases: &[i32]) -> u16 {
    if databases.is_empty() {
        review.refuse("spec.databases", "must list at least one database, or be left out to mean all of them");
    }
    databases.iter().enumerate().fold(0, |mask, (index, database)| {
        mask | 1 << review.take(&format!("spec.databases[{index}]"), DATABASE.read(*database))
    })
}

fn read_ttl(review: &mut Review, spec: &Ttl) -> resolved::Ttl {
    // Each is compared with the longer ones as it is read, so they are read from the longest down.
    let mut longer: Vec<(&str, String, u64)> = Vec::new();
    let mut read = |name: &'static str, written: &Option<DurationText>| {
        let (field, written) = (format!("spec.ttl.{name}"), written.as_ref()?);
        let ttl_ms = review.take(&field, TTL.read(written).map(|ttl| Some(ttl.as_millis() as u64)))?;
        if let Some((bound, text, _)) = longer.iter().rev().find(|(_, _, bound_ms)| ttl_ms > *bound_ms) {
            review.refuse(field, refusal(written, &format!("must be no longer than {bound} ({text})")));
        }
        longer.push((name, written.0.clone(), ttl_ms));
        Some(ttl_ms)
    };
    resolved::Ttl {
        max_ms: read("max", &spec.max),
        default_ms: read("default", &spec.default),
        min_ms: read("min", &spec.min),
        jitter_percent: review.take("spec.ttl.jitterPercent", JITTER_PERCENT.read(spec.jitter_percent)),
        sliding: spec.sliding,
    }
}

fn read_replication(review: &mut Review, spec: &Replication) -> resolved::Replication {
    resolved::Replication {
        factor: spec.factor.map(|factor| review.take("spec.replication.factor", REPLICATION_FACTOR.read(factor))),
        mode: match spec.mode {
            ReplicationMode::Async => resolved::ReplicationMode::Async,
            ReplicationMode::Sync => resolved::ReplicationMode::Sync,
        },
    }
}

fn read_eviction(review: &mut Review, spec: &Eviction) -> resolved::Eviction {
    let window = review.take("spec.eviction.frequencyWindow", FREQUENCY_WINDOW.read(&spec.frequency_window));
    resolved::Eviction {
        algorithm: match spec.algorithm {
            EvictionAlgorithm::Adaptive => resolved::EvictionAlgorithm::Adaptive,
            EvictionAlgorithm::Lru => resolved::EvictionAlgorithm::Lru,
            EvictionAlgorithm::Lfu => resolved::EvictionAlgorithm::Lfu,
            EvictionAlgorithm::LargestFirst => resolved::EvictionAlgorithm::LargestFirst,
            EvictionAlgorithm::Never => resolved::EvictionAlgorithm::Never,
        },
        priority: review.take("spec.eviction.priority", PRIORITY.read(spec.priority)),
        only_expiring: spec.only_expiring,
        frequency_window_ms: window.as_millis() as u64,
        max_groups_per_owner: spec
            .max_groups_per_owner
            .map(|groups| review.take("spec.eviction.maxGroupsPerOwner", GROUPS.read(groups))),
    }
}

fn read_limits(review: &mut Review, spec: &Limits) -> resolved::Limits {
    resolved::Limits {
        memory: spec.memory.as_ref().and_then(|quota| review.take("spec.limits.memory", QUOTA.read(quota).map(Some))),
        entries: spec.entries.map(|entries| review.take("spec.limits.entries", ENTRIES.read(entries))),
        entry_bytes: review.take("spec.limits.entrySize", ENTRY_SIZE.read(&spec.entry_size)),
        requests_per_second: spec
            .requests_per_second
            .map(|rate| review.take("spec.limits.requestsPerSecond", REQUEST_RATE.read(rate))),
        key_pattern: spec.key_pattern.as_ref().map(|text| review.take("spec.limits.keyPattern", read_pattern(text))),
    }
}

fn read_pattern(pattern: &str) -> Result<String, String> {
    let reason = match regex::bytes::RegexBuilder::new(pattern).size_limit(MAX_COMPILED_PATTERN_BYTES).build() {
        Ok(_) => return Ok(pattern.to_owned()),
        // The lines before the last draw the pattern with a caret under it.
        Err(regex::Error::Syntax(drawing)) => drawing.lines().last().unwrap_or("").replacen("error: ", "", 1),
        Err(_) => r"it compiles too large; repeat less, or write [A-Za-z0-9_] for \w".to_owned(),
    };
    Err(format!("{}: {reason}", refusal(pattern, "must be a regular expression")))
}
