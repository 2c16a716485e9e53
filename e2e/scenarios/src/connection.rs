//! A Redis client of the plain port.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, FromRedisValue, InfoDict, IntoConnectionInfo, Pipeline, RedisConnectionInfo, RedisResult,
};

use crate::tls::Trust;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Longer than a node holds a request through a failover.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(20);

/// The Service, or one pod.
#[derive(Clone)]
pub struct Endpoint {
    pub(crate) address: IpAddr,
    pub(crate) port: u16,
    pub user: String,
    pub password: String,
    pub(crate) tls: Option<Trust>,
}

pub struct Connection {
    inner: MultiplexedConnection,
    /// What the node showed, in DER. Empty without TLS.
    pub certificate: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Primary,
    Replica,
}

/// `INFO epsilon`.
#[derive(Debug)]
pub struct NodeInfo {
    pub id: String,
    pub epoch: u64,
    pub primary_partitions: u64,
    pub replica_partitions: u64,
    /// In both roles.
    pub keys: u64,
}

impl Endpoint {
    pub async fn connect(&self) -> RedisResult<Connection> {
        let login = RedisConnectionInfo::default().set_username(&self.user).set_password(&self.password);
        let timeouts = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(RESPONSE_TIMEOUT));
        if let Some(trust) = &self.tls {
            let (stream, certificate) = trust.connect((self.address, self.port).into()).await?;
            let (inner, driver) = MultiplexedConnection::new_with_config(&login, stream, timeouts).await?;
            tokio::spawn(driver);
            return Ok(Connection { inner, certificate });
        }
        let target = (self.address.to_string(), self.port).into_connection_info()?.set_redis_settings(login);
        let inner = redis::Client::open(target)?.get_multiplexed_async_connection_with_config(&timeouts).await?;
        Ok(Connection { inner, certificate: Vec::new() })
    }

    pub fn with_login(&self, user: &str, password: &str) -> Self {
        Self { user: user.to_owned(), password: password.to_owned(), ..self.clone() }
    }

    pub fn without_tls(&self) -> Self {
        Self { tls: None, ..self.clone() }
    }
}

impl Connection {
    pub async fn call<T: FromRedisValue>(&mut self, words: &[&str]) -> RedisResult<T> {
        redis::Cmd::new().arg(words).query_async(&mut self.inner).await
    }

    pub async fn get(&mut self, key: &str) -> RedisResult<Option<String>> {
        self.call(&["GET", key]).await
    }

    pub async fn set(&mut self, key: &str, value: &str) -> RedisResult<()> {
        self.call(&["SET", key, value]).await
    }

    pub(crate) async fn send<T: FromRedisValue>(&mut self, pipeline: &Pipeline) -> RedisResult<T> {
        pipeline.query_async(&mut self.inner).await
    }

    /// The role and value of this node's own copy of each key.
    pub async fn peek(&mut self, keys: &[String]) -> Result<Vec<Option<(Role, String)>>> {
        let mut pipeline = redis::pipe();
        for key in keys {
            pipeline.cmd("EPSILON.PEEK").arg(key);
        }
        let copies: Vec<Option<(String, String, i64)>> = self.send(&pipeline).await?;
        let read = |(role, value, _ttl_ms): (String, String, i64)| match role.as_str() {
            "primary" => Ok((Role::Primary, value)),
            "replica" => Ok((Role::Replica, value)),
            _ => bail!("EPSILON.PEEK gave the role {role:?}"),
        };
        copies.into_iter().map(|copy| copy.map(read).transpose()).collect()
    }

    pub async fn node_info(&mut self) -> Result<NodeInfo> {
        let info: InfoDict = self.call(&["INFO", "epsilon"]).await?;
        let number = |field| info.get::<u64>(field).with_context(|| format!("INFO epsilon has no number {field}"));
        Ok(NodeInfo {
            id: info.get("node_id").context("INFO epsilon has no node_id")?,
            epoch: number("epoch")?,
            primary_partitions: number("primary_partitions")?,
            replica_partitions: number("replica_partitions")?,
            keys: number("primary_keys")? + number("replica_keys")?,
        })
    }
}
