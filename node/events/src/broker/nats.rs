//! A NATS subject.

use std::convert::Infallible;

use async_nats::{ConnectOptions, Event, ServerAddr};
use futures::StreamExt;
use percent_encoding::percent_decode_str;
use tokio::sync::mpsc;
use tokio::task::coop::unconstrained;

use super::{BrokerError, PING_INTERVAL, note_connected, patiently, resolve};
use crate::source::Source;

const MAX_NOTICES: usize = 128;

pub async fn listen(source: &Source, url: &str, subject: &str) -> Result<Infallible, BrokerError> {
    let server: ServerAddr = url.parse().map_err(failure)?;
    let addresses = resolve(server.host(), server.port()).await?;
    let pinned = addresses.iter().map(|address| format!("{}://{address}", server.scheme()).parse());
    let pinned: Vec<ServerAddr> = pinned.collect::<Result<_, _>>().map_err(failure)?;
    let (notify, mut notices) = mpsc::channel(MAX_NOTICES);
    let options = options(&server).event_callback(move |notice| {
        let notify = notify.clone();
        async move { _ = notify.send(notice).await }
    });
    let client = patiently(async { options.connect(pinned).await.map_err(failure) }).await?;
    let mut messages = client.subscribe(subject.to_owned()).await.map_err(failure)?;
    patiently(async { client.flush().await.map_err(failure) }).await?;
    note_connected(source);
    loop {
        tokio::select! {
            biased;
            // All at once, or a burst would overflow the client's own queue.
            message = unconstrained(messages.next()) => source.hold(&message.ok_or(BrokerError::Closed)?.payload),
            notice = notices.recv() => match notice {
                Some(Event::SlowConsumer(_)) => source.note_overflow(),
                Some(Event::ServerError(error)) => return Err(failure(error)),
                Some(Event::Disconnected | Event::Closed) | None => return Err(BrokerError::Closed),
                Some(_) => {}
            },
        }
    }
}

/// The client is not left to reconnect for long, nor to servers that it is told of, since those are not checked.
fn options(server: &ServerAddr) -> ConnectOptions {
    let options = ConnectOptions::new().name("epsilon").ping_interval(PING_INTERVAL).tls_server_name(server.host());
    let options = options.ignore_discovered_servers().max_reconnects(1);
    let options = if server.tls_required() { options } else { options.tls_optional() };
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    match (server.username(), server.password()) {
        (Some(user), Some(password)) => options.user_and_password(decode(user), decode(password)),
        (Some(token), None) => options.token(decode(token)),
        (None, _) => options,
    }
}

fn failure(error: impl Into<async_nats::Error>) -> BrokerError {
    BrokerError::Nats(error.into())
}
