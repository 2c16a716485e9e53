//! One policy's origin, and what protects it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use epsilon_control::origin::{self as spec, OriginSource, Table};
use epsilon_control::report::OriginUsage;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use crate::breaker::{Breaker, Pass};
use crate::file::{self, Rows};
use crate::rate::Bucket;
use crate::template::Template;
use crate::{Dialer, FetchError, ReplyBudget, http, redis};

/// A node that has just been given keys must be able to fetch before it hears of its new share.
const MIN_SHARE: f64 = 0.001;

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub key: &'a [u8],
    /// The key less its prefix.
    pub id: &'a [u8],
    pub max_bytes: usize,
    pub urgency: Urgency,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// Queues for the rate cap, within the timeout.
    Waiting,
    /// Goes at once on spare rate, or not at all.
    Background,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fetched {
    pub value: Bytes,
    pub content_type: Option<String>,
    /// What the key has left to live in a Redis origin.
    pub ttl_ms: Option<u64>,
}

pub struct Origin {
    source: Result<Source, FetchError>,
    timeout: Duration,
    requests_per_second: f64,
    budget: ReplyBudget,
    state: Mutex<State>,
}

enum Source {
    Http(Template, Box<http::Client>),
    Redis(Box<redis::Client>),
    File(Arc<SetOnce<Result<Rows, FetchError>>>),
}

struct State {
    bucket: Bucket,
    breaker: Breaker,
    /// A moving average of how long a call takes.
    latency: Duration,
    counts: OriginUsage,
}

impl Origin {
    /// Connects only when first used. Settings that cannot work show as the `fault` of [`Self::usage`].
    pub fn new(spec: &spec::Origin, budget: ReplyBudget) -> Self {
        Self::with_dialer(spec, budget, Dialer::default())
    }

    pub fn with_dialer(spec: &spec::Origin, budget: ReplyBudget, dialer: Dialer) -> Self {
        let requests_per_second = spec.requests_per_second.max(1) as f64;
        let state = State {
            bucket: Bucket::new(requests_per_second, Instant::now()),
            breaker: Breaker::default(),
            latency: Duration::ZERO,
            counts: OriginUsage::default(),
        };
        let (source, timeout) = (Source::new(&spec.source, dialer), Duration::from_millis(spec.timeout_ms));
        Self { source, timeout, requests_per_second, budget, state: Mutex::new(state) }
    }

    /// Sets this node's part of the cluster's rate cap, from 0 to 1.
    pub fn set_share(&self, share: f64) {
        self.state.lock().bucket.set_rate(self.requests_per_second * share.clamp(MIN_SHARE, 1.0), Instant::now());
    }

    /// `None`: the origin does not have the key.
    pub async fn fetch(&self, request: Request<'_>) -> Result<Option<Fetched>, FetchError> {
        let Request { key, id, max_bytes, urgency } = request;
        match self.source.as_ref().map_err(Clone::clone)? {
            Source::Http(template, client) => match template.url(key, id) {
                Some(url) => self.protect(urgency, Box::pin(client.get(url, max_bytes, &self.budget))).await,
                None => Ok(None),
            },
            Source::Redis(client) => self.protect(urgency, Box::pin(client.get(key, max_bytes, &self.budget))).await,
            // It is in memory, so there is no server for a rate cap or a breaker to protect.
            Source::File(rows) => {
                let started = Instant::now();
                let result = look_up(rows.wait().await.as_ref().map_err(Clone::clone)?, id, max_bytes);
                self.state.lock().count(started.elapsed(), result.is_err());
                result
            }
        }
    }

    /// Whether a [`Urgency::Background`] fetch would go now.
    pub fn has_spare_rate(&self) -> bool {
        let (state, now) = (self.state.lock(), Instant::now());
        self.fault().is_none() && state.breaker.would_admit(now) && state.bucket.has_spare(now)
    }

    /// Counts only the fetches that went to the origin.
    pub fn usage(&self) -> OriginUsage {
        let state = self.state.lock();
        OriginUsage {
            breaker_trips: state.breaker.trips(),
            breaker_open: state.breaker.is_open(),
            fault: self.fault().map(ToString::to_string),
            ..state.counts.clone()
        }
    }

    fn fault(&self) -> Option<&FetchError> {
        match &self.source {
            Ok(Source::File(rows)) => rows.get()?.as_ref().err(),
            source => source.as_ref().err(),
        }
    }

    async fn protect<T>(
        &self,
        urgency: Urgency,
        call: impl Future<Output = Result<T, FetchError>>,
    ) -> Result<T, FetchError> {
        let deadline = Instant::now() + self.timeout;
        let pass = self.wait_for_turn(urgency, deadline).await?;
        let started = Instant::now();
        let timed_out = FetchError::TimedOut { timeout_ms: self.timeout.as_millis() as u64 };
        let result = tokio::time::timeout_at(deadline.into(), call).await.unwrap_or(Err(timed_out));

        let mut state = self.state.lock();
        state.count(started.elapsed(), result.is_err());
        state.breaker.record(pass, result.as_ref().is_err_and(FetchError::is_outage), Instant::now());
        result
    }

    async fn wait_for_turn(&self, urgency: Urgency, deadline: Instant) -> Result<Pass, FetchError> {
        let wait = self.state.lock().take_turn(urgency, self.timeout)?;
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        self.state.lock().breaker.admit(Instant::now(), deadline).ok_or(FetchError::BreakerOpen)
    }
}

impl State {
    fn take_turn(&mut self, urgency: Urgency, timeout: Duration) -> Result<Duration, FetchError> {
        let now = Instant::now();
        if !self.breaker.would_admit(now) {
            return Err(FetchError::BreakerOpen);
        }
        // The queue leaves time for the call itself. Otherwise a full queue would time every call out, and open the
        // breaker of a healthy origin.
        let patience = timeout.saturating_sub((self.latency * 2).max(timeout / 5));
        let wait = match urgency {
            Urgency::Waiting => self.bucket.queue(patience, now),
            Urgency::Background => self.bucket.take_spare(now),
        };
        wait.ok_or(FetchError::RateCapped)
    }

    fn count(&mut self, took: Duration, failed: bool) {
        self.latency = if self.counts.calls == 0 { took } else { (self.latency * 7 + took) / 8 };
        self.counts.calls += 1;
        self.counts.failures += u64::from(failed);
        self.counts.total_ns += took.as_nanos() as u64;
    }
}

impl Source {
    fn new(source: &OriginSource, dialer: Dialer) -> Result<Self, FetchError> {
        Ok(match source {
            OriginSource::Http { url, headers } => {
                Self::Http(Template::parse(url)?, Box::new(http::Client::new(headers, dialer)?))
            }
            OriginSource::Redis(server) => {
                Self::Redis(Box::new(redis::Client::new(redis::Endpoint::parse(server)?, dialer)))
            }
            // Read now and not at the first fetch, so that a bad file shows in the policy's status with no traffic.
            OriginSource::File { table, content } => {
                let rows = Arc::new(SetOnce::new());
                let (result, table, content) = (rows.clone(), table.clone(), content.0.clone());
                let reader = std::thread::Builder::new().name("origin-file".into());
                reader.spawn(move || drop(result.set(read(&table, &content)))).map_err(|cause| unusable(&cause))?;
                Self::File(rows)
            }
        })
    }
}

fn read(table: &Table, base64: &str) -> Result<Rows, FetchError> {
    let bytes = BASE64_STANDARD.decode(base64).map_err(|_| unusable(&"the file did not arrive as Base64"))?;
    file::read_table(&bytes, table).map_err(|cause| unusable(&cause))
}

fn unusable(cause: &dyn ToString) -> FetchError {
    FetchError::Unusable(cause.to_string())
}

fn look_up(rows: &Rows, id: &[u8], max_bytes: usize) -> Result<Option<Fetched>, FetchError> {
    match rows.get(id) {
        Some(value) if value.len() > max_bytes => Err(FetchError::TooLarge { max_bytes }),
        value => Ok(value.map(|value| Fetched {
            value: Bytes::copy_from_slice(value.as_bytes()),
            content_type: rows.content_type().map(str::to_owned),
            ttl_ms: None,
        })),
    }
}
