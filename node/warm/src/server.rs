//! A connection to the cache or to a Redis source, made when it is needed and again after a failure.

use std::path::PathBuf;
use std::time::Duration;

use epsilon_control::origin::RedisServer;
use epsilon_origin::Dialer;
use epsilon_origin::redis::Endpoint;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Cmd, FromRedisValue, Pipeline, RedisConnectionInfo, RedisError, ServerError, Value,
};
use tokio::time::timeout;

use crate::failure::Failure;
use crate::pinned;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);
const PASSING_CODES: [&str; 7] = ["TRYAGAIN", "TIMEOUT", "CLUSTERDOWN", "LOADING", "BUSY", "MASTERDOWN", "NOREPLICAS"];
const PASSING_PHRASES: [&str; 3] = ["too many requests", "max number of clients", "circuit breaker is open"];

/// To one command.
pub type Reply = Result<Value, Failure>;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Cache,
    Source,
}

pub struct Server {
    role: Role,
    endpoint: Endpoint,
    dialer: Dialer,
    connection: Option<MultiplexedConnection>,
    pub reply_timeout: Duration,
    /// Asks for TLS over a plain endpoint, and for this very certificate.
    pub certificate_file: Option<PathBuf>,
}

impl Server {
    pub fn new(role: Role, address: &RedisServer, dialer: Dialer) -> Result<Self, Failure> {
        let endpoint = Endpoint::parse(address).map_err(|error| Failure::of_fetch(role.name(), error))?;
        Ok(Self { role, endpoint, dialer, connection: None, reply_timeout: REPLY_TIMEOUT, certificate_file: None })
    }

    pub fn select(&mut self, database: u32) {
        if std::mem::replace(&mut self.endpoint.database, database) != database {
            self.connection = None;
        }
    }

    pub async fn call<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Failure> {
        parse(self.pipeline([command.clone()]).await?.remove(0))
    }

    /// One reply for each command. After an error, any number of them may have run.
    pub async fn pipeline(&mut self, commands: impl IntoIterator<Item = Cmd>) -> Result<Vec<Reply>, Failure> {
        let mut pipeline = Pipeline::new();
        commands.into_iter().for_each(|command| _ = pipeline.add_command(command));
        if pipeline.is_empty() {
            return Ok(Vec::new());
        }
        let role = self.role;
        let silent = |limit: Duration| Failure::Passing(format!("{}: no reply within {limit:?}", role.name()));
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => timeout(CONNECT_TIMEOUT, self.connect()).await.map_err(|_| silent(CONNECT_TIMEOUT))??,
        };
        let replies = timeout(self.reply_timeout, role.exchange(&mut connection, &pipeline)).await;
        let replies = replies.map_err(|_| silent(self.reply_timeout))??;
        self.connection = Some(connection);
        Ok(replies)
    }

    async fn connect(&self) -> Result<MultiplexedConnection, Failure> {
        let Self { role, endpoint, dialer, .. } = self;
        let mut stream = endpoint.connect(dialer).await.map_err(|error| Failure::of_fetch(role.name(), error))?;
        if let Some(file) = &self.certificate_file {
            stream = pinned::secure(stream, file).await?;
        }
        let silent_start = RedisConnectionInfo::default().set_skip_set_lib_name();
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let connected = MultiplexedConnection::new_with_config(&silent_start, stream, config).await;
        let (mut connection, driver) = connected.map_err(|error| role.broken(error))?;
        tokio::spawn(driver);

        let mut login = Pipeline::new();
        if let Some(password) = &endpoint.password {
            login.cmd("AUTH").arg(&endpoint.username).arg(&password.0);
        }
        if endpoint.database != 0 {
            login.cmd("SELECT").arg(endpoint.database);
        }
        if !login.is_empty() {
            role.exchange(&mut connection, &login).await?.into_iter().try_for_each(|reply| reply.map(drop))?;
        }
        Ok(connection)
    }
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Cache => "the cache",
            Self::Source => "the Redis source",
        }
    }

    async fn exchange(
        self,
        connection: &mut MultiplexedConnection,
        pipeline: &Pipeline,
    ) -> Result<Vec<Reply>, Failure> {
        let values = connection.send_packed_commands(pipeline, 0, pipeline.len()).await;
        let reply = |value| match value {
            Value::ServerError(error) => Err(self.refused(&error)),
            value => Ok(value),
        };
        Ok(values.map_err(|error| self.broken(error))?.into_iter().map(reply).collect())
    }

    fn broken(self, error: RedisError) -> Failure {
        Failure::Passing(format!("{}: the connection failed: {}", self.name(), error.category()))
    }

    fn refused(self, error: &ServerError) -> Failure {
        let (code, details) = (error.code(), error.details().unwrap_or_default());
        // Redis quotes the arguments of a command that it does not know, and they may be a password or a value.
        let details = details.split(", with args").next().unwrap_or_default();
        let message = format!("{} answered {code} {details}", self.name());
        let is_passing = PASSING_CODES.contains(&code) || PASSING_PHRASES.iter().any(|phrase| details.contains(phrase));
        if is_passing { Failure::Passing(message) } else { Failure::Lasting(message) }
    }
}

pub fn parse<T: FromRedisValue>(reply: Reply) -> Result<T, Failure> {
    // The library's own message would quote the reply.
    T::from_redis_value(reply?).map_err(|_| unexpected())
}

pub fn unexpected() -> Failure {
    Failure::lasting("a reply has an unexpected form; check that the cache is of this release")
}

pub fn command(name: &str, arguments: impl redis::ToRedisArgs) -> Cmd {
    let mut command = redis::cmd(name);
    command.arg(arguments);
    command
}
