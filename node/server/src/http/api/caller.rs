//! One request's stay in the node: its login, its commands, and its part of the limits.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use futures::StreamExt;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout, timeout_at};

use super::answer::Answer;
use super::budget::Charge;
use super::command::Command;
use super::options::Options;
use super::{Api, MAX_REQUESTS};
use crate::accounts::DEFAULT_USER;
use crate::client::Embedded;
use crate::http::problem::Problem;
use crate::http::server::Connection;
use crate::memory::{self, Source};
use crate::seats::Tenure;

const BODY_PATIENCE: Duration = Duration::from_secs(60);
/// Lets a command that was told the timeout give its own account of it.
const TIMEOUT_MARGIN: Duration = Duration::from_millis(100);

pub struct Caller {
    api: Arc<Api>,
    worker: usize,
    /// `None` while a data thread has it, and after a timeout.
    stay: Option<Stay>,
    /// What is left of the request's timeout. Reading the body does not count.
    patience: Option<Duration>,
    tenure: Option<Tenure>,
}

/// Kept until the commands have ended and the response is sent, even if the client has gone.
struct Stay {
    client: Embedded,
    charge: Charge,
    permit: Option<OwnedSemaphorePermit>,
}

/// A response's body, which keeps its caller until it is sent.
struct Parting(Bytes, #[expect(dead_code, reason = "it is only to be dropped")] Caller);

impl Caller {
    pub async fn log_in(
        api: Arc<Api>,
        connection: &Connection,
        headers: &HeaderMap,
        correlation: &HeaderValue,
        options: &Options,
    ) -> Result<Self, Problem> {
        let login = headers.get(header::AUTHORIZATION).map(login).transpose()?;
        let busy = |_| Problem::unavailable(format_args!("this node has {MAX_REQUESTS} requests under way already"));
        let worker = fastrand::usize(..api.workers.count());
        let mut client = Embedded::open(api.node.clone(), worker, connection.peer, connection.local)?;
        client.correlate(correlation.as_bytes());
        let stay = Some(Stay { client, charge: api.budget.open(), permit: None });
        let mut caller = Self { api, worker, stay, patience: None, tenure: None };

        // A missing login shows in the refusal of the `PING`, before any body is read.
        caller.run(login.unwrap_or_else(|| Command::new("PING"))).await?;
        // Only now, or slow failed logins would take every place.
        let permit = caller.api.requests.clone().try_acquire_owned().map_err(busy)?;
        let stay = caller.stay.as_mut().ok_or_else(timed_out)?;
        (stay.permit, caller.tenure) = (Some(permit), Some(connection.seat.keep()));
        if let Some(database) = options.database {
            stay.client.select(database);
        }
        caller.patience = options.timeout_ms.map(|timeout_ms| Duration::from_millis(timeout_ms) + TIMEOUT_MARGIN);
        Ok(caller)
    }

    pub fn max_value_bytes(&self) -> usize {
        self.api.node.configuration.load().max_value_bytes()
    }

    /// Takes memory only as bytes arrive.
    pub async fn read(&mut self, body: Body, max_bytes: usize) -> Result<Vec<u8>, Problem> {
        let too_large =
            || Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format_args!("the body may have at most {max_bytes} bytes"));
        if body.size_hint().lower() > max_bytes as u64 {
            return Err(too_large());
        }
        let late =
            |_| Problem::new(StatusCode::REQUEST_TIMEOUT, format_args!("the body must come within {BODY_PATIENCE:?}"));
        let (mut chunks, mut bytes, deadline) = (body.into_data_stream(), Vec::new(), Instant::now() + BODY_PATIENCE);
        while let Some(chunk) = timeout_at(deadline, chunks.next()).await.map_err(late)? {
            let chunk = chunk.map_err(|error| Problem::bad_request(format_args!("cannot read the body: {error}")))?;
            if bytes.len() + chunk.len() > max_bytes {
                return Err(too_large());
            }
            self.hold(bytes.len() + chunk.len())?;
            memory::admit(&self.api.node, Source::Client).await;
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }

    /// Charges for all that the request now holds.
    pub fn hold(&mut self, held_bytes: usize) -> Result<(), Problem> {
        self.stay.as_mut().ok_or_else(timed_out)?.charge.cover(held_bytes)
    }

    pub async fn run(&mut self, command: Command) -> Result<Answer, Problem> {
        let input = command.encode();
        let (mut stay, started) = (self.stay.take().ok_or_else(timed_out)?, Instant::now());
        let task = self.api.workers.spawn_on(self.worker, async move {
            let replies = stay.client.run(&input).await.map_err(Problem::from);
            // Here, so that replies which find no room do not pile up on their way to the main thread.
            let replies = replies.and_then(|replies| stay.charge.cover(replies.len()).map(|()| replies));
            (stay, replies)
        });
        let ended = match self.patience {
            Some(patience) => timeout(patience, task).await.map_err(|_| timed_out())?,
            None => task.await,
        };
        let (stay, replies) = ended.map_err(|_| Problem::unexpected_reply())?;
        self.stay = Some(stay);
        self.patience = self.patience.map(|patience| patience.saturating_sub(started.elapsed()));
        Answer::take(&mut replies?.into())
    }

    pub fn into_body(mut self, bytes: Bytes) -> Result<Body, Problem> {
        self.hold(bytes.len())?;
        Ok(Bytes::from_owner(Parting(bytes, self)).into())
    }
}

impl AsRef<[u8]> for Parting {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

fn timed_out() -> Problem {
    Problem::new(StatusCode::GATEWAY_TIMEOUT, "the request's timeout has passed; a change may still take effect")
}

fn login(authorization: &HeaderValue) -> Result<Command, Problem> {
    let auth = |user: &[u8], password: &[u8]| {
        Command::new("AUTH").with(if user.is_empty() { DEFAULT_USER.as_bytes() } else { user }).with(password)
    };
    let command = split_at_first(authorization.as_bytes(), b' ').and_then(|(scheme, token)| {
        match (&scheme.to_ascii_lowercase()[..], token.trim_ascii()) {
            (b"bearer", password) => Some(auth(b"", password)),
            (b"basic", encoded) => split_at_first(&BASE64_STANDARD.decode(encoded).ok()?, b':')
                .map(|(user, password)| auth(user, password)),
            _ => None,
        }
    });
    let advice = "Authorization must be Basic with user:password in base64, or Bearer with the default user's password";
    command.ok_or_else(|| Problem::new(StatusCode::UNAUTHORIZED, advice))
}

fn split_at_first(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    bytes.iter().position(|&byte| byte == separator).map(|at| (&bytes[..at], &bytes[at + 1..]))
}
