//! Keeps a source connected to its broker, for as long as this node has a part in it.

mod kafka;
mod nats;
mod redis;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::Duration;

use epsilon_control::events::Transport;
use epsilon_origin::{Dialer, FetchError};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout};

use crate::backlog::{Published, Role};
use crate::memory::News;
use crate::signature;
use crate::source::{Cache, Source};

/// An invalidation waits for round trips, so one at a time would not reach the rate.
const EVENTS_AT_ONCE: usize = 64;
const PING_INTERVAL: Duration = Duration::from_secs(2);
/// A broker that takes longer to answer is given up for a new connection.
const PATIENCE: Duration = Duration::from_secs(5);

static DIALER: LazyLock<Dialer> = LazyLock::new(Dialer::default);

#[derive(Debug, thiserror::Error)]
enum BrokerError {
    #[error("the broker did not answer within {PATIENCE:?}")]
    Silent,
    #[error("the connection was closed, or the broker stopped answering")]
    Closed,
    #[error(transparent)]
    Unreachable(#[from] FetchError),
    #[error("NATS: {0}")]
    Nats(async_nats::Error),
    #[error("Kafka: {0}")]
    Kafka(#[from] rskafka::client::error::Error),
    #[error("Redis: {0}")]
    Redis(#[from] ::redis::RedisError),
}

/// Never ends. It follows the source's transport and role.
pub async fn consume(source: &Source, cache: &impl Cache) {
    let mut under_way = FuturesUnordered::new();
    let act = async {
        loop {
            tokio::select! {
                held = source.next_held(), if under_way.len() < EVENTS_AT_ONCE => under_way.push(act_on(held, source, cache)),
                Some(()) = under_way.next() => {}
            }
        }
    };
    tokio::join!(act, follow(source, cache));
}

async fn act_on(Published { payload, digest, arrived }: Published, source: &Source, cache: &impl Cache) {
    source.take_message(cache, &payload, arrived).await;
    cache.tell(source.name(), &News { handled: Some(digest), ..News::default() });
}

async fn follow(source: &Source, cache: &impl Cache) {
    let (mut transports, mut roles) = (source.transport.subscribe(), source.role.subscribe());
    loop {
        let transport = transports.borrow_and_update().clone();
        let start = kafka::Start::now();
        let take_part = async {
            let Some(transport) = &transport else { return std::future::pending().await };
            let has_part = |role: &Role| match transport {
                Transport::Webhook { .. } => true,
                Transport::Kafka { .. } => *role == Role::Leader,
                Transport::Nats { .. } | Transport::Redis { .. } => *role != Role::Idle,
            };
            loop {
                source.count(|figures| figures.connected = false);
                _ = roles.wait_for(has_part).await;
                tokio::select! {
                    () = stay_connected(source, cache, transport, start) => {}
                    _ = roles.wait_for(|role| !has_part(role)) => {}
                }
            }
        };
        tokio::select! {
            () = take_part => {}
            _ = transports.changed() => {}
        }
    }
}

async fn stay_connected(source: &Source, cache: &impl Cache, transport: &Transport, start: kafka::Start) {
    let mut backoff = Backoff::default();
    loop {
        let began = Instant::now();
        let Err(error): Result<Infallible, _> = match transport {
            Transport::Webhook { signing_keys } => {
                source.count(|figures| figures.connected = signature::has_key(signing_keys));
                std::future::pending().await
            }
            Transport::Nats { url, subject } => nats::listen(source, url, subject).await,
            Transport::Redis { server, channel } => redis::listen(source, server, channel).await,
            Transport::Kafka { brokers, topic } => kafka::read(source, cache, brokers, topic, start).await,
        };
        source.count(|figures| figures.connected = false);
        source.warn("not connected to the broker of events", &error);
        if began.elapsed() > Backoff::LONGEST {
            backoff = Backoff::default();
        }
        backoff.pause().await;
    }
}

fn note_connected(source: &Source) {
    source.count(|figures| figures.connected = true);
    tracing::info!(source = source.name(), "connected to the broker of events");
}

async fn patiently<T, E: Into<BrokerError>>(request: impl Future<Output = Result<T, E>>) -> Result<T, BrokerError> {
    timeout(PATIENCE, request).await.map_err(|_| BrokerError::Silent)?.map_err(Into::into)
}

/// The host's addresses, none of them link-local. Connect to these, since the name may resolve otherwise next time.
async fn resolve(host: &str, port: u16) -> Result<Vec<SocketAddr>, BrokerError> {
    patiently(DIALER.resolve(host, port)).await
}

#[derive(Default)]
pub(crate) struct Backoff(Duration);

impl Backoff {
    const SHORTEST: Duration = Duration::from_millis(25);
    /// Short, since what is published before a subscriber is back is lost to it.
    const LONGEST: Duration = Duration::from_secs(1);

    pub async fn pause(&mut self) {
        self.0 = (2 * self.0).clamp(Self::SHORTEST, Self::LONGEST);
        sleep(self.0.mul_f64(1.0 - fastrand::f64() / 2.0)).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It only parses, so even a broken guard would connect to nothing.
    #[tokio::test]
    async fn a_link_local_broker_has_no_address_to_connect_to() {
        for host in ["169.254.7.7", "[fe80::7]"] {
            assert!(matches!(resolve(host, 9092).await, Err(BrokerError::Unreachable(FetchError::LinkLocal(_)))));
        }
    }
}
