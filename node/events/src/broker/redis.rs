//! A channel of another Redis.

use std::convert::Infallible;

use epsilon_control::origin::RedisServer;
use epsilon_origin::redis::Endpoint;
use futures::StreamExt;
use redis::RedisConnectionInfo;
use redis::aio::PubSub;
use tokio::task::coop::unconstrained;
use tokio::time::sleep;

use super::{BrokerError, DIALER, PING_INTERVAL, note_connected, patiently};
use crate::source::Source;

pub async fn listen(source: &Source, server: &RedisServer, channel: &str) -> Result<Infallible, BrokerError> {
    let (mut requests, mut messages) = patiently(connect(server)).await?.split();
    patiently(requests.subscribe(channel)).await?;
    note_connected(source);
    let ping = async {
        loop {
            sleep(PING_INTERVAL).await;
            patiently(requests.ping::<redis::Value>()).await?;
        }
    };
    // All at once, since the client's own queue has no bound.
    let hold = unconstrained(async {
        while let Some(message) = messages.next().await {
            source.hold(message.get_payload_bytes());
        }
    });
    tokio::select! {
        biased;
        () = hold => Err(BrokerError::Closed),
        failure = ping => failure,
    }
}

async fn connect(server: &RedisServer) -> Result<PubSub, BrokerError> {
    let (endpoint, mut login) = (Endpoint::parse(server)?, RedisConnectionInfo::default());
    if let Some(username) = &endpoint.username {
        login = login.set_username(username);
    }
    if let Some(password) = &endpoint.password {
        login = login.set_password(&password.0);
    }
    Ok(PubSub::new(&login, endpoint.connect(&DIALER).await?).await?)
}
