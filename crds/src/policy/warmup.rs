//! A policy's warm-up: as written, and as the plan that a Job follows.

use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use epsilon_control::Policy;
use epsilon_control::warmup::{Plan, Preparation, Source};

use super::{CachePolicySpec, RedisServer, TableFile, Tier};
use crate::field::{self, AtLeast, Count, DurationText, SCHEDULE_REQUIREMENT};
use crate::names;
use crate::problems::Review;
use crate::references::contents::{self, LoginKeys};
use crate::references::{Reference, Resolver};
use crate::schema::{OneOf, Rule};

/// Where a Job finds the ConfigMap of its source.
pub const WARMUP_DIRECTORY: &str = "/var/run/epsilon/warmup";
/// Each new value of this annotation on a policy runs its warm-up once more.
pub const WARM_ANNOTATION: &str = "cache.epsilon.dev/warm";

const SOURCES: OneOf<5> = OneOf(["hottest", "keys", "file", "redis", "l3"]);
const LISTS: OneOf<2> = OneOf(["url", "configMapName"]);
const ORIGIN_REQUIREMENT: &str = "must not be hottest or keys without an origin to fetch the values from";
const TIERS_REQUIREMENT: &str = "must not be l3 unless tiers includes both L2 and L3";
const KEY_REQUIREMENT: &str = "must be given with configMapName, and only with it";
const ZONE_REQUIREMENT: &str = "must be left out when there is no schedule";
const HOTTEST: Count<u32> = Count(1, 100_000);
const BATCH_SIZE: Count<u32> = Count(1, 100_000);
const TIMEOUT: AtLeast = AtLeast("1s");

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(transform = Rule::new("has(self.schedule) || !has(self.timeZone)", ZONE_REQUIREMENT).at("timeZone"))]
pub struct Warmup {
    /// What to load.
    pub source: WarmupSource,
    /// When to run again. When absent: only when this block changes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256))]
    #[schemars(transform = Rule::new(r"self.matches('^\\s*(@[a-z]+|\\S+(\\s+\\S+){4})\\s*$')", SCHEDULE_REQUIREMENT))]
    pub schedule: Option<String>,
    /// The schedule's zone, such as `Asia/Tokyo`. When absent: UTC.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub time_zone: Option<String>,
    /// How many keys are loaded at a time.
    #[serde(default = "default_batch_size")]
    #[schemars(transform = BATCH_SIZE)]
    pub batch_size: i32,
    /// The longest that a run takes. With the source `l3`, also the longest that a starting node puts off being Ready.
    #[serde(default = "default_timeout")]
    #[schemars(transform = TIMEOUT)]
    pub timeout: DurationText,
    /// Whether a run only reports what it would load.
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(transform = SOURCES)]
pub struct WarmupSource {
    /// This many of the policy's most read keys, fetched from its origin.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = HOTTEST)]
    pub hottest: Option<i32>,
    /// A list with one key on each line, fetched from the policy's origin.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keys: Option<KeyList>,
    /// The keys and values of a CSV or JSON Lines file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<TableFile>,
    /// The keys of another Redis that have the policy's prefixes, with their TTLs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redis: Option<RedisServer>,
    /// `{}`: from disk into memory, also whenever a node starts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub l3: Option<FromDisk>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(transform = LISTS)]
#[schemars(transform = Rule::new("has(self.configMapName) == has(self.key)", KEY_REQUIREMENT).at("key"))]
pub struct KeyList {
    /// Where to get the list.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = field::HTTP)]
    pub url: Option<String>,
    /// The ConfigMap that holds the list.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = &names::OBJECT)]
    pub config_map_name: Option<String>,
    /// The list's key in the ConfigMap.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = &names::DATA_KEY)]
    pub key: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("properties" = {}))]
pub struct FromDisk {}

#[derive(Clone, Debug, PartialEq)]
pub struct ValidWarmup {
    pub written: Warmup,
    pub plan: Plan,
    /// A cron expression and its zone.
    pub schedule: Option<(String, String)>,
}

/// What a Job must be given to read its source.
#[derive(Clone, Debug, PartialEq)]
pub enum WarmupInput {
    Nothing,
    /// To be mounted at [`WARMUP_DIRECTORY`].
    ConfigMap(String),
    Login {
        secret_name: String,
        keys: LoginKeys,
    },
}

fn default_batch_size() -> i32 {
    1000
}

fn default_timeout() -> DurationText {
    "5m".into()
}

pub(super) fn keys_need_an_origin() -> Rule {
    let lists_keys = "has(self.warmup) && (has(self.warmup.source.hottest) || has(self.warmup.source.keys))";
    Rule::new(format!("has(self.origin) || !({lists_keys})"), ORIGIN_REQUIREMENT).at("warmup.source")
}

pub(super) fn l3_needs_its_tiers() -> Rule {
    let expression = "!has(self.warmup) || !has(self.warmup.source.l3) || ('L2' in self.tiers && 'L3' in self.tiers)";
    Rule::new(expression, TIERS_REQUIREMENT).at("warmup.source")
}

pub(super) fn read(review: &mut Review, spec: &CachePolicySpec, policy: &Policy) -> Option<ValidWarmup> {
    let written = spec.warmup.as_ref()?;
    let schedule =
        written.schedule.as_ref().map(|text| review.take("spec.warmup.schedule", field::read_schedule(text)));
    let zone = written.time_zone.as_deref().map(|zone| match schedule {
        Some(_) => field::read_time_zone(zone),
        None => Err(ZONE_REQUIREMENT.to_owned()),
    });
    let zone = zone.map_or_else(|| "Etc/UTC".to_owned(), |zone| review.take("spec.warmup.timeZone", zone));
    let plan = Plan {
        policy: policy.name.clone(),
        prefixes: policy.prefixes.clone(),
        database: policy.databases.trailing_zeros() as u8,
        batch_size: review.take("spec.warmup.batchSize", BATCH_SIZE.read(written.batch_size)),
        timeout_ms: review.take("spec.warmup.timeout", TIMEOUT.read(&written.timeout)).as_millis() as u64,
        dry_run: written.dry_run,
        requests_per_second: policy.origin.as_ref().map(|origin| origin.requests_per_second),
        source: read_source(review, spec, &written.source)?,
    };
    Some(ValidWarmup { written: written.clone(), plan, schedule: schedule.map(|schedule| (schedule, zone)) })
}

fn read_source(review: &mut Review, spec: &CachePolicySpec, source: &WarmupSource) -> Option<Source> {
    const FIELD: &str = "spec.warmup.source";
    let sources = [
        source
            .hottest
            .map(|count| Some(Source::Hottest(review.take(&format!("{FIELD}.hottest"), HOTTEST.read(count))))),
        source.keys.as_ref().map(|list| read_list(review, &format!("{FIELD}.keys"), list)),
        source.file.as_ref().map(|file| {
            let path = Path::new(WARMUP_DIRECTORY).join(&file.key);
            Some(Source::File { path, table: file.review(review, &format!("{FIELD}.file")) })
        }),
        (source.redis.as_ref())
            .map(|redis| Some(Source::Redis { url: redis.review(review, &format!("{FIELD}.redis")).url })),
        source.l3.as_ref().map(|_| Some(Source::Disk)),
    ];
    let chosen = SOURCES.read(review, FIELD, sources)?;
    if (source.hottest.is_some() || source.keys.is_some()) && spec.origin.is_none() {
        review.refuse(FIELD, ORIGIN_REQUIREMENT);
    }
    if source.l3.is_some() && !(spec.tiers.contains(&Tier::L2) && spec.tiers.contains(&Tier::L3)) {
        review.refuse(FIELD, TIERS_REQUIREMENT);
    }
    chosen
}

fn read_list(review: &mut Review, field: &str, list: &KeyList) -> Option<Source> {
    if list.config_map_name.is_some() != list.key.is_some() {
        review.refuse(format!("{field}.key"), KEY_REQUIREMENT);
    }
    names::OBJECT.review(review, &format!("{field}.configMapName"), list.config_map_name.as_deref());
    names::DATA_KEY.review(review, &format!("{field}.key"), list.key.as_deref());
    let at = list.url.as_ref().map(|url| review.take(&format!("{field}.url"), field::HTTP.read(url)));
    let path =
        list.config_map_name.as_ref().map(|_| Path::new(WARMUP_DIRECTORY).join(list.key.as_deref().unwrap_or("")));
    LISTS.read(review, field, [at.map(|url| Source::KeysAt { url }), path.map(|path| Source::KeysIn { path })])
}

impl ValidWarmup {
    pub(super) fn preparation(&self) -> Option<Preparation> {
        match self.plan.source {
            Source::Hottest(count) => Some(Preparation::Hottest(count)),
            Source::Disk if !self.plan.dry_run => Some(Preparation::FromDisk { timeout_ms: self.plan.timeout_ms }),
            _ => None,
        }
    }

    /// `None` if the source's Secret or ConfigMap cannot be had, so that a Job's pod would never start.
    pub fn input(&self, resolver: &mut Resolver<'_>) -> Option<WarmupInput> {
        let mut mount = |field: &str, name: &str, key: &str| {
            let mounted = |_: &[u8]| WarmupInput::ConfigMap(name.to_owned());
            resolver.require(field, Reference::config_map(name), |entries| contents::file(entries, key).map(mounted))
        };
        match &self.written.source {
            WarmupSource { file: Some(file), .. } => mount("spec.warmup.source.file", &file.config_map_name, &file.key),
            WarmupSource { keys: Some(KeyList { config_map_name: Some(name), key: Some(key), .. }), .. } => {
                mount("spec.warmup.source.keys", name, key)
            }
            WarmupSource { redis: Some(RedisServer { secret_name: Some(name), .. }), .. } => resolver
                .require("spec.warmup.source.redis.secretName", Reference::secret(name), contents::login_keys)
                .map(|keys| WarmupInput::Login { secret_name: name.clone(), keys }),
            _ => Some(WarmupInput::Nothing),
        }
    }
}
