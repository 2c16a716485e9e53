//! What stands behind a policy's keys: as written, and as a node takes it.

use base64::prelude::{BASE64_STANDARD, Engine};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use epsilon_control::message::Password;
use epsilon_control::origin::{self as resolved, OriginSource};
use epsilon_control::policy::Mode as ResolvedMode;

use super::CachePolicySpec;
use super::spec::REQUEST_RATE;
use crate::field::{self, AtLeast, Count, DurationText};
use crate::names;
use crate::problems::Review;
use crate::references::{Reference, Resolver, contents};
use crate::schema::{OneOf, Rule};

const SOURCES: OneOf<3> = OneOf(["http", "redis", "file"]);
const SHADOW_REQUIREMENT: &str = "must not be Shadow without an origin to compare with";
const TIMEOUT: AtLeast = AtLeast("1ms");
const PERIOD: AtLeast = AtLeast("0s");
const REFRESH_PERCENT: Count<u8> = Count(1, 99);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    #[default]
    Enabled,
    Shadow,
    Bypass,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(transform = SOURCES)]
pub struct Origin {
    /// An HTTP or HTTPS server.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http: Option<HttpOrigin>,
    /// Another Redis, which is asked for the same key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redis: Option<RedisServer>,
    /// A CSV or JSON Lines file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<TableFile>,
    /// The longest that one fetch takes, with its wait for the rate cap.
    #[schemars(transform = TIMEOUT)]
    pub timeout: DurationText,
    /// The cap on fetches, for the whole cluster.
    #[schemars(transform = REQUEST_RATE)]
    pub requests_per_second: i64,
    /// How long it is remembered that the origin does not have a key. With `0s` it is not.
    #[schemars(transform = PERIOD)]
    pub not_found_ttl: DurationText,
    /// A key in use is fetched again once this share of its TTL is left. When absent: never.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = REFRESH_PERCENT)]
    pub refresh_ahead_percent: Option<i32>,
    /// For this long after its TTL, a value is served while it is fetched again.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = PERIOD)]
    pub stale_while_revalidate: Option<DurationText>,
    /// For this long after its TTL, a value is served if the origin fails.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = PERIOD)]
    pub stale_if_error: Option<DurationText>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HttpOrigin {
    /// In its path or query, `$(key)` stands for the key and `$(id)` for the key less its prefix.
    #[schemars(transform = field::HTTP)]
    pub url: String,
    /// A Secret of which each key is sent as a header.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = &names::OBJECT)]
    pub headers_secret_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RedisServer {
    /// The server, with an optional database number as its path.
    #[schemars(transform = field::REDIS)]
    pub url: String,
    /// A Secret with the key `password`, and `username` if the server needs one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = &names::OBJECT)]
    pub secret_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TableFile {
    /// The ConfigMap that holds the file.
    #[schemars(transform = &names::OBJECT)]
    pub config_map_name: String,
    /// The file's key in the ConfigMap.
    #[schemars(transform = &names::DATA_KEY)]
    pub key: String,
    /// The column that holds the cache key less the policy's first prefix.
    #[schemars(length(min = 1, max = 256))]
    pub key_column: String,
    /// The column that holds the value. When absent: the whole row, as a JSON object.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub value_column: Option<String>,
}

impl Default for Origin {
    fn default() -> Self {
        Self {
            http: None,
            redis: None,
            file: None,
            timeout: "5s".into(),
            requests_per_second: 100,
            not_found_ttl: "30s".into(),
            refresh_ahead_percent: None,
            stale_while_revalidate: None,
            stale_if_error: None,
        }
    }
}

impl RedisServer {
    pub(crate) fn review(&self, review: &mut Review, field: &str) -> resolved::RedisServer {
        names::OBJECT.review(review, &format!("{field}.secretName"), self.secret_name.as_deref());
        let url = review.take(&format!("{field}.url"), field::REDIS.read(&self.url));
        resolved::RedisServer { url, username: None, password: None }
    }

    /// `None` if its Secret cannot be had.
    pub(crate) fn resolve(&self, resolver: &mut Resolver<'_>, field: &str) -> Option<resolved::RedisServer> {
        let mut server = resolved::RedisServer { url: self.url.clone(), username: None, password: None };
        if let Some(name) = &self.secret_name {
            let (username, password) =
                resolver.read(&format!("{field}.secretName"), Reference::secret(name), contents::login)?;
            (server.username, server.password) = (username, Some(password));
        }
        Some(server)
    }
}

impl TableFile {
    pub(super) fn review(&self, review: &mut Review, field: &str) -> resolved::Table {
        names::OBJECT.review(review, &format!("{field}.configMapName"), Some(&self.config_map_name));
        resolved::Table {
            file_name: review.take(&format!("{field}.key"), names::DATA_KEY.read(&self.key)),
            key_column: self.key_column.clone(),
            value_column: self.value_column.clone(),
        }
    }
}

pub(super) fn shadow_needs_an_origin() -> Rule {
    Rule::new("self.mode != 'Shadow' || has(self.origin)", SHADOW_REQUIREMENT).at("mode")
}

pub(super) fn read_mode(review: &mut Review, spec: &CachePolicySpec) -> ResolvedMode {
    if spec.mode == Mode::Shadow && spec.origin.is_none() {
        review.refuse("spec.mode", SHADOW_REQUIREMENT);
    }
    match spec.mode {
        Mode::Enabled => ResolvedMode::Enabled,
        Mode::Shadow => ResolvedMode::Shadow,
        Mode::Bypass => ResolvedMode::Bypass,
    }
}

/// The origin, less what [`complete`] reads from a Secret or ConfigMap.
pub(super) fn read(review: &mut Review, spec: &Origin) -> Option<resolved::Origin> {
    let http = spec.http.as_ref().map(|http| {
        names::OBJECT.review(review, "spec.origin.http.headersSecretName", http.headers_secret_name.as_deref());
        let url = review.take("spec.origin.http.url", field::HTTP.read_template(&http.url));
        OriginSource::Http { url, headers: Vec::new() }
    });
    let redis = spec.redis.as_ref().map(|redis| OriginSource::Redis(redis.review(review, "spec.origin.redis")));
    let file = spec.file.as_ref().map(|file| OriginSource::File {
        table: file.review(review, "spec.origin.file"),
        content: Password(String::new()),
    });
    let mut read_ms = |name: &str, bound: AtLeast, written: Option<&DurationText>| {
        written.map_or(0, |text| review.take(&format!("spec.origin.{name}"), bound.read(text)).as_millis() as u64)
    };
    Some(resolved::Origin {
        timeout_ms: read_ms("timeout", TIMEOUT, Some(&spec.timeout)),
        not_found_ttl_ms: read_ms("notFoundTtl", PERIOD, Some(&spec.not_found_ttl)),
        stale_while_revalidate_ms: read_ms("staleWhileRevalidate", PERIOD, spec.stale_while_revalidate.as_ref()),
        stale_if_error_ms: read_ms("staleIfError", PERIOD, spec.stale_if_error.as_ref()),
        requests_per_second: review.take("spec.origin.requestsPerSecond", REQUEST_RATE.read(spec.requests_per_second)),
        refresh_ahead_percent: spec
            .refresh_ahead_percent
            .map(|percent| review.take("spec.origin.refreshAheadPercent", REFRESH_PERCENT.read(percent))),
        source: SOURCES.read(review, "spec.origin", [http, redis, file])?,
    })
}

/// `None` if what the origin needs cannot be had: it is then not asked at all, rather than asked without credentials.
pub(super) fn complete(
    resolver: &mut Resolver<'_>,
    spec: &Origin,
    mut origin: resolved::Origin,
) -> Option<resolved::Origin> {
    match &mut origin.source {
        OriginSource::Http { headers, .. } => {
            if let Some(name) = &spec.http.as_ref()?.headers_secret_name {
                *headers =
                    resolver.read("spec.origin.http.headersSecretName", Reference::secret(name), contents::headers)?;
            }
        }
        OriginSource::Redis(server) => *server = spec.redis.as_ref()?.resolve(resolver, "spec.origin.redis")?,
        OriginSource::File { content, .. } => {
            let file = spec.file.as_ref()?;
            content.0 = resolver.read("spec.origin.file", Reference::config_map(&file.config_map_name), |entries| {
                contents::file(entries, &file.key).map(|bytes| BASE64_STANDARD.encode(bytes))
            })?;
        }
    }
    Some(origin)
}
