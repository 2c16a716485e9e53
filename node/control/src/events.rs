//! Where invalidation events come from, and what a policy makes of them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::message::Password;
use crate::origin::RedisServer;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EventSource {
    pub name: String,
    pub transport: Transport,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Transport {
    /// A signature by any of the keys is good. There are two during a rotation, and none if the Secret is missing.
    Webhook {
        signing_keys: Vec<Password>,
    },
    Nats {
        url: String,
        subject: String,
    },
    Kafka {
        brokers: Vec<String>,
        topic: String,
    },
    Redis {
        server: RedisServer,
        channel: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Invalidation {
    pub propagation: Propagation,
    pub timeout_ms: u64,
    pub rules: Vec<EventRule>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Propagation {
    /// Answered once every copy in every tier is gone, and an error if that cannot be confirmed in time.
    #[default]
    Guaranteed,
    /// Tried until the timeout, and answered with how far it got.
    BestEffort,
    /// Answered at once, and tried until it is done.
    Eventual,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EventRule {
    pub source: String,
    /// Fields that the event must have, each with this text.
    pub matches: BTreeMap<String, String>,
    pub target: RuleTarget,
    /// `$(name)` stands for a field of the event.
    pub template: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RuleTarget {
    Key,
    Tag,
    Prefix,
}

impl Default for Invalidation {
    fn default() -> Self {
        Self { propagation: Propagation::default(), timeout_ms: 1000, rules: Vec::new() }
    }
}
