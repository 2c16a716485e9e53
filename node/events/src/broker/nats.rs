//! A NATS subject.

use std::convert::Infallible;

use async_nats::{Client, ConnectOptions, Event, ServerAddr, ServerError};
use futures::StreamExt;
use percent_encoding::percent_decode_str;
use tokio::sync::mpsc;
use tokio::task::coop::unconstrained;

use super::{BrokerError, PING_INTERVAL, note_connected, patiently, resolve};
use crate::source::Source;

const MAX_NOTICES: usize = 128;
const ECHO_PREFIX: &str = "_INBOX.epsilon-echo-";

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
    patiently(round_trip(source, &client, &mut notices)).await?;
    note_connected(source);
    loop {
        tokio::select! {
            biased;
            // All at once, or a burst would overflow the client's own queue.
            message = unconstrained(messages.next()) => {
                let message = message.ok_or(BrokerError::Closed)?;
                // A wildcard may match any node's echo.
                if !message.subject.starts_with(ECHO_PREFIX) {
                    source.hold(&message.payload);
                }
            }
            notice = notices.recv() => heed(source, notice)?,
        }
    }
}

/// Ends once the server has dealt with all that was sent before. The client's `flush` only writes to the socket, and it
/// offers no ping, so this sends itself a message. A user who may not is refused, which is as good an answer.
async fn round_trip(source: &Source, client: &Client, notices: &mut mpsc::Receiver<Event>) -> Result<(), BrokerError> {
    let inbox = format!("{ECHO_PREFIX}{:x}", fastrand::u64(..));
    let mut echoes = client.subscribe(inbox.clone()).await.map_err(failure)?;
    client.publish(inbox, "".into()).await.map_err(failure)?;
    loop {
        tokio::select! {
            biased;
            notice = notices.recv() => match notice {
                Some(Event::ServerError(error)) if refuses_echo(&error) => return Ok(()),
                notice => heed(source, notice)?,
            },
            echo = echoes.next() => return echo.map(drop).ok_or(BrokerError::Closed),
        }
    }
}

fn heed(source: &Source, notice: Option<Event>) -> Result<(), BrokerError> {
    match notice {
        Some(Event::SlowConsumer(_)) => source.note_overflow(),
        Some(Event::ServerError(error)) if !refuses_echo(&error) => return Err(failure(error)),
        Some(Event::Disconnected | Event::Closed) | None => return Err(BrokerError::Closed),
        Some(_) => {}
    }
    Ok(())
}

fn refuses_echo(error: &ServerError) -> bool {
    matches!(error, ServerError::Other(text) if text.contains(ECHO_PREFIX))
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

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;

    use super::*;

    async fn answer_late(listener: TcpListener, source: &Source, answer: &str) {
        let (reader, mut writer) = listener.accept().await.unwrap().0.into_split();
        writer.write_all(b"INFO {\"max_payload\":1024}\r\n").await.unwrap();
        let (mut lines, mut subscription) = (BufReader::new(reader).lines(), String::new());
        loop {
            let line = lines.next_line().await.unwrap().unwrap();
            assert!(!source.figures().connected, "with no answer yet to {line}");
            match line.split_once(' ').unwrap_or((&line, "")) {
                ("PING", _) => writer.write_all(b"PONG\r\n").await.unwrap(),
                ("SUB", subject_and_id) => subscription = subject_and_id.to_owned(),
                ("PUB", _) => break,
                _ => {}
            }
        }
        writer.write_all(answer.replace("{}", &subscription).as_bytes()).await.unwrap();
        while !source.figures().connected {
            tokio::task::yield_now().await;
        }
    }

    #[tokio::test]
    async fn a_source_is_connected_only_once_the_server_has_answered_after_its_subscription() {
        for answer in ["MSG {} 0\r\n\r\n", "-ERR 'Permissions Violation for Subscription to {}'\r\n"] {
            let (listener, source) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Source::new("shop", 0));
            let url = format!("nats://{}", listener.local_addr().unwrap());
            tokio::select! {
                Err(error) = listen(&source, &url, "changes") => panic!("{error}"),
                () = answer_late(listener, &source, answer) => {}
            }
        }
    }
}
