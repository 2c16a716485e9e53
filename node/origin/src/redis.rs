//! GET from another Redis server.
//!
//! Replies are read here and not by a client library, because those buffer a reply whole before its size can be refused.

use std::time::{Duration, Instant};

use epsilon_control::message::Password;
use epsilon_control::origin::RedisServer;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use reqwest::Url;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::Semaphore;

use crate::budget::Body;
use crate::dialer::check_literal;
use crate::{Dialer, FetchError, Fetched, ReplyBudget, Stream};

const DEFAULT_PORT: u16 = 6379;
const MAX_CONNECTIONS: usize = 64;
/// Load balancers drop quiet connections without a word, and a call on one would wait out its timeout.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_LINE_BYTES: u64 = 1024;
const MAX_ERROR_CODE_BYTES: usize = 16;

/// Where a Redis server is, and how to log in to it.
#[derive(Clone, Debug)]
pub struct Endpoint {
    host: String,
    port: u16,
    tls: bool,
    pub database: u32,
    pub username: Option<String>,
    pub password: Option<Password>,
}

impl Endpoint {
    /// Takes `redis[s]://[user:password@]host[:port][/database]`. Credentials beside the URL win over those in it.
    pub fn parse(server: &RedisServer) -> Result<Self, FetchError> {
        let wrong = || FetchError::Unusable("url must be like redis://host:6379/0 or rediss://host:6379/0".into());
        let url = Url::parse(&server.url).map_err(|_| wrong())?;
        let host = url.host_str().filter(|_| matches!(url.scheme(), "redis" | "rediss")).ok_or_else(wrong)?;
        check_literal(host)?;
        let decoded =
            |text: &str| (!text.is_empty()).then(|| percent_decode_str(text).decode_utf8_lossy().into_owned());
        Ok(Self {
            host: host.to_owned(),
            port: url.port().unwrap_or(DEFAULT_PORT),
            tls: url.scheme() == "rediss",
            database: match url.path().trim_matches('/') {
                "" => 0,
                number => number.parse().map_err(|_| wrong())?,
            },
            username: server.username.clone().or_else(|| decoded(url.username())),
            password: server.password.clone().or_else(|| url.password().and_then(decoded).map(Password)),
        })
    }

    /// A connection on which nothing has been said yet.
    pub async fn connect(&self, dialer: &Dialer) -> Result<Box<dyn Stream>, FetchError> {
        dialer.connect(&self.host, self.port, self.tls).await
    }
}

pub(crate) struct Client {
    endpoint: Endpoint,
    dialer: Dialer,
    /// With when each was last used, the latest last. One that failed or was abandoned midway never comes back.
    idle: Mutex<Vec<(Connection, Instant)>>,
    turns: Semaphore,
}

impl Client {
    pub fn new(endpoint: Endpoint, dialer: Dialer) -> Self {
        Self { endpoint, dialer, idle: Mutex::default(), turns: Semaphore::new(MAX_CONNECTIONS) }
    }

    pub async fn get(&self, key: &[u8], max_bytes: usize, budget: &ReplyBudget) -> Result<Option<Fetched>, FetchError> {
        let _turn = self.turns.acquire().await;
        if let Some(connection) = self.take_idle() {
            match self.get_on(connection, key, budget.body(max_bytes)).await {
                // The server closed it meanwhile, which says nothing of a new one.
                Err(FetchError::Connection(_)) => {}
                result => return result,
            }
        }
        self.get_on(self.log_in().await?, key, budget.body(max_bytes)).await
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        idle.retain(|(_, used_at)| used_at.elapsed() < IDLE_TIMEOUT);
        idle.pop().map(|(connection, _)| connection)
    }

    async fn log_in(&self) -> Result<Connection, FetchError> {
        let Endpoint { username, password, database, .. } = &self.endpoint;
        let mut connection = Connection(BufReader::new(self.endpoint.connect(&self.dialer).await?));
        match (username, password) {
            (Some(user), Some(password)) => connection.call(&[b"AUTH", user.as_bytes(), password.0.as_bytes()]).await?,
            (None, Some(password)) => connection.call(&[b"AUTH", password.0.as_bytes()]).await?,
            (_, None) => {}
        }
        if *database != 0 {
            connection.call(&[b"SELECT", database.to_string().as_bytes()]).await?;
        }
        Ok(connection)
    }

    async fn get_on(
        &self,
        mut connection: Connection,
        key: &[u8],
        body: Body<'_>,
    ) -> Result<Option<Fetched>, FetchError> {
        let fetched = connection.get(key, body).await?;
        self.idle.lock().push((connection, Instant::now()));
        Ok(fetched)
    }
}

struct Connection(BufReader<Box<dyn Stream>>);

impl Connection {
    async fn call(&mut self, command: &[&[u8]]) -> Result<(), FetchError> {
        self.send(&[command]).await?;
        self.line(b'+').await.map(drop)
    }

    async fn get(&mut self, key: &[u8], mut body: Body<'_>) -> Result<Option<Fetched>, FetchError> {
        self.send(&[&[b"GET", key], &[b"PTTL", key]]).await?;
        let length = match self.number(b'$').await {
            Err(FetchError::Redis(code)) if code == "WRONGTYPE" => None,
            length => u64::try_from(length?).ok(),
        };
        if let Some(length) = length {
            self.read_value(length, &mut body).await?;
        }
        // -1 is a key with no TTL, and -2 one that went between the two commands.
        let ttl_ms = self.number(b':').await?;
        let is_found = length.is_some() && (ttl_ms == -1 || ttl_ms > 0);
        Ok(is_found.then(|| Fetched { value: body.finish(), content_type: None, ttl_ms: ttl_ms.try_into().ok() }))
    }

    async fn send(&mut self, commands: &[&[&[u8]]]) -> Result<(), FetchError> {
        let mut bytes = Vec::new();
        for command in commands {
            bytes.extend(format!("*{}\r\n", command.len()).bytes());
            for argument in *command {
                bytes.extend([format!("${}\r\n", argument.len()).as_bytes(), argument, b"\r\n"].concat());
            }
        }
        self.0.write_all(&bytes).await.map_err(FetchError::connection)?;
        self.0.flush().await.map_err(FetchError::connection)
    }

    async fn read_value(&mut self, length: u64, body: &mut Body<'_>) -> Result<(), FetchError> {
        body.check_length(length)?;
        let mut value = (&mut self.0).take(length);
        while value.limit() > 0 {
            let chunk = value.fill_buf().await.map_err(FetchError::connection)?;
            let bytes = chunk.len();
            if bytes == 0 {
                return Err(closed());
            }
            body.push(chunk).await?;
            value.consume(bytes);
        }
        let end = self.0.read_u16().await.map_err(FetchError::connection)?;
        if end.to_be_bytes() == *b"\r\n" { Ok(()) } else { Err(not_redis()) }
    }

    async fn number(&mut self, marker: u8) -> Result<i64, FetchError> {
        self.line(marker).await?.parse().map_err(|_| not_redis())
    }

    /// What follows `marker` on the next line.
    async fn line(&mut self, marker: u8) -> Result<String, FetchError> {
        let mut line = Vec::new();
        (&mut self.0).take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await.map_err(FetchError::connection)?;
        match line.as_slice() {
            [] => Err(closed()),
            [b'-', message @ ..] => {
                let code = message.iter().take(MAX_ERROR_CODE_BYTES).take_while(|byte| byte.is_ascii_uppercase());
                Err(FetchError::Redis(code.map(|&byte| char::from(byte)).collect()))
            }
            [first, text @ .., b'\r', b'\n'] if *first == marker => Ok(String::from_utf8_lossy(text).into_owned()),
            _ => Err(not_redis()),
        }
    }
}

fn closed() -> FetchError {
    FetchError::Connection("the server closed it".into())
}

fn not_redis() -> FetchError {
    FetchError::Connection("the reply is not in the Redis protocol".into())
}
