//! Where a cluster's invalidation events come from: as written, and as a node takes it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use epsilon_control::events::{self as resolved, Transport};

use crate::field;
use crate::names;
use crate::policy::RedisServer;
use crate::problems::{Review, refusal};
use crate::references::{Reference, Resolver, contents};
use crate::schema::OneOf;

const TRANSPORTS: OneOf<4> = OneOf(["webhook", "nats", "kafka", "redis"]);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(transform = TRANSPORTS)]
pub struct EventSource {
    /// What the policies' rules call the source.
    #[schemars(transform = &names::SOURCE)]
    pub name: String,
    /// Signed requests to the nodes' HTTP port.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub webhook: Option<Webhook>,
    /// A NATS subject.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nats: Option<Nats>,
    /// A Kafka topic.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kafka: Option<Kafka>,
    /// A channel of a Redis server.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub redis: Option<RedisChannel>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Webhook {
    /// A Secret with the signing key under `key`, and during a rotation the one before under `previousKey`.
    #[schemars(transform = &names::OBJECT)]
    pub secret_name: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Nats {
    /// The server.
    #[schemars(transform = field::NATS)]
    pub url: String,
    /// The subject, which may have NATS's wildcards.
    #[schemars(length(min = 1, max = 256))]
    pub subject: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Kafka {
    /// The brokers to ask first, each as `host:port`.
    #[schemars(length(min = 1, max = 16), inner(length(max = 260)))]
    pub brokers: Vec<String>,
    /// The topic, of which every partition is read.
    #[schemars(transform = &names::TOPIC)]
    pub topic: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RedisChannel {
    #[serde(flatten)]
    pub server: RedisServer,
    /// The channel.
    #[schemars(length(min = 1, max = 256))]
    pub channel: String,
}

pub(super) fn review(review: &mut Review, sources: &[EventSource]) {
    names::review_distinct(review, "spec.events", sources.iter().map(|source| &source.name));
    for (index, source) in sources.iter().enumerate() {
        let at = |rest: &str| format!("spec.events[{index}]{rest}");
        names::SOURCE.review(review, &at(".name"), Some(&source.name));
        let webhook = source.webhook.as_ref().map(|webhook| {
            names::OBJECT.review(review, &at(".webhook.secretName"), Some(&webhook.secret_name));
        });
        let nats = source.nats.as_ref().map(|nats| {
            review.take(&at(".nats.url"), field::NATS.read(&nats.url));
            review.take(&at(".nats.subject"), check_subject(&nats.subject));
        });
        let kafka = source.kafka.as_ref().map(|kafka| {
            for (index, broker) in kafka.brokers.iter().enumerate() {
                review.take(&at(&format!(".kafka.brokers[{index}]")), field::read_host_and_port(broker));
            }
            names::TOPIC.review(review, &at(".kafka.topic"), Some(&kafka.topic));
        });
        let redis = source.redis.as_ref().map(|redis| drop(redis.server.review(review, &at(".redis"))));
        TRANSPORTS.read(review, &at(""), [webhook, nats, kafka, redis]);
    }
}

fn check_subject(subject: &str) -> Result<(), String> {
    let is_token = |token: &str| !token.is_empty() && !token.contains(char::is_whitespace) && token != ">";
    if subject == ">" || subject.strip_suffix(".>").unwrap_or(subject).split('.').all(is_token) {
        return Ok(());
    }
    Err(refusal(subject, "must be words joined by dots, with no spaces and > only last, such as cache.invalidation"))
}

/// A webhook whose Secret cannot be had refuses every event, and a Redis whose Secret cannot be had is left out.
pub(super) fn resolve(resolver: &mut Resolver<'_>, sources: &[EventSource]) -> Vec<resolved::EventSource> {
    let resolve = |(index, source): (usize, &EventSource)| {
        let transport = if let Some(Webhook { secret_name }) = &source.webhook {
            let field = format!("spec.events[{index}].webhook.secretName");
            let keys = resolver.read(&field, Reference::secret(secret_name), contents::signing_keys);
            Transport::Webhook { signing_keys: keys.unwrap_or_default() }
        } else if let Some(Nats { url, subject }) = source.nats.clone() {
            Transport::Nats { url, subject }
        } else if let Some(Kafka { brokers, topic }) = source.kafka.clone() {
            Transport::Kafka { brokers, topic }
        } else {
            let RedisChannel { server, channel } = source.redis.clone()?;
            Transport::Redis { server: server.resolve(resolver, &format!("spec.events[{index}].redis"))?, channel }
        };
        Some(resolved::EventSource { name: source.name.clone(), transport })
    };
    sources.iter().enumerate().filter_map(resolve).collect()
}
