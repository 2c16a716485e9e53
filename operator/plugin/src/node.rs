//! A connection to one node, which answers for its whole cache.

use std::collections::HashMap;

use anyhow::{Context, Result, anyhow, bail};
use epsilon_control::report::{PolicyUsage, Usage};
use epsilon_crds::CacheCluster;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisConnectionInfo, Value};
use serde::Deserialize;

use crate::namespace::Namespace;
use crate::tunnel::Access;

pub struct Node {
    connection: MultiplexedConnection,
    namespace: Namespace,
    pod: String,
}

/// One node's part of `EPSILON.STATS`.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Stats {
    pub ordinal: u16,
    pub replication_lag_bytes: u64,
    pub connections: u64,
    pub usage: Usage,
}

/// A reply that is a map. A node leaves out what it does not know.
pub struct Fields(HashMap<String, Value>);

impl Node {
    pub async fn connect(namespace: &Namespace, cache: &CacheCluster) -> Result<Self> {
        let access = Access::read(namespace, cache).await?;
        let (stream, pod) = access.open(namespace, cache).await?;
        let greeting = RedisConnectionInfo::default().set_skip_set_lib_name();
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let (connection, driver) = MultiplexedConnection::new_with_config(&greeting, stream, config).await?;
        tokio::spawn(driver);
        let mut node = Self { connection, namespace: namespace.clone(), pod };
        if let Some(password) = &access.password {
            node.ask::<()>(redis::cmd("AUTH").arg(password)).await?;
        }
        Ok(node)
    }

    pub async fn select(&mut self, database: u8) -> Result<()> {
        self.ask(redis::cmd("SELECT").arg(database)).await
    }

    pub async fn ask<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T> {
        let pod = &self.pod;
        match self.namespace.in_time(pod, command.query_async(&mut self.connection)).await? {
            Ok(reply) => Ok(reply),
            Err(error) => match (error.code(), error.detail()) {
                (Some("ERR"), Some(detail)) if detail.starts_with("unknown command") => {
                    bail!("{pod} runs a release of Epsilon that is older than this plugin: {detail}")
                }
                (Some("ERR"), Some(detail)) => bail!("{pod} says: {detail}"),
                (Some(code), Some(detail)) => bail!("{pod} says: {code} {detail}"),
                _ => Err(anyhow!("the connection to {pod} failed: {error}")),
            },
        }
    }

    pub async fn fields(&mut self, command: &Cmd) -> Result<Fields> {
        self.ask(command).await.map(Fields)
    }

    pub async fn stats(&mut self) -> Result<Vec<Stats>> {
        #[derive(Deserialize)]
        struct Reply {
            nodes: Vec<Stats>,
        }
        let json: Vec<u8> = self.ask(&redis::cmd("EPSILON.STATS")).await?;
        Ok(serde_json::from_slice::<Reply>(&json).context("cannot read the nodes' figures")?.nodes)
    }
}

impl Stats {
    pub fn of_all_policies(&self) -> PolicyUsage {
        let mut total = PolicyUsage::default();
        self.usage.policies.values().for_each(|usage| total += *usage);
        total
    }
}

impl Fields {
    pub fn take<T: FromRedisValue>(&mut self, name: &str) -> Result<Option<T>> {
        let value = self.0.remove(name).filter(|value| *value != Value::Nil);
        value.map(T::from_redis_value).transpose().with_context(|| format!("cannot read {name} in the node's reply"))
    }

    pub fn require<T: FromRedisValue>(&mut self, name: &str) -> Result<T> {
        self.take(name)?.with_context(|| format!("the node's reply has no {name}"))
    }
}
