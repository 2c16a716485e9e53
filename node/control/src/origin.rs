//! What stands behind a policy's keys, with the Secrets and ConfigMaps that it names already read.

use serde::{Deserialize, Serialize};

use crate::message::Password;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub source: OriginSource,
    /// For one fetch, with its wait for the rate cap.
    pub timeout_ms: u64,
    /// For the whole cluster.
    pub requests_per_second: u64,
    pub not_found_ttl_ms: u64,
    pub refresh_ahead_percent: Option<u8>,
    /// 0: never.
    pub stale_while_revalidate_ms: u64,
    /// 0: never.
    pub stale_if_error_ms: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum OriginSource {
    /// In `url`, `$(key)` stands for a key, and `$(id)` for the key less its prefix.
    Http {
        url: String,
        headers: Vec<(String, Password)>,
    },
    Redis(RedisServer),
    File {
        table: Table,
        /// The file as it was saved, in Base64.
        content: Password,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RedisServer {
    pub url: String,
    pub username: Option<String>,
    pub password: Option<Password>,
}

/// How to read a CSV or JSON Lines file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Table {
    /// For messages.
    pub file_name: String,
    /// Holds the key less the policy's first prefix.
    pub key_column: String,
    /// `None`: the value is the whole row, as a JSON object.
    pub value_column: Option<String>,
}

impl Origin {
    /// How long after its deadline a value may still be served.
    pub fn grace_ms(&self) -> u64 {
        self.stale_while_revalidate_ms.max(self.stale_if_error_ms)
    }
}
