//! A client with no socket, for the HTTP API. Its commands take the path of any other client's, so it is under the
//! same logins, permissions, rate limits and audit.

use std::net::SocketAddr;
use std::sync::Arc;

use epsilon_resp::{Batch, Limits, Parser, ProtocolError, Reply};
use epsilon_values::DATABASES;

use super::pipeline::{Pipeline, Plan};
use super::{Port, Session};
use crate::node::Node;

pub struct Embedded(Session);

#[derive(Debug, thiserror::Error)]
pub enum EmbeddedError {
    #[error("this node has not heard from its operator yet")]
    Loading,
    #[error("this node has as many clients as it takes")]
    Crowded,
    #[error("this node is stopping, or has closed the user's connections")]
    Closed,
    #[error(transparent)]
    Protocol(#[from] ProtocolError),
}

impl Embedded {
    /// `worker` is the data thread that is to [`run`](Self::run) its commands.
    pub fn open(node: Arc<Node>, worker: usize, peer: SocketAddr, local: SocketAddr) -> Result<Self, EmbeddedError> {
        if !node.configuration.load().known {
            return Err(EmbeddedError::Loading);
        }
        let client = node.clients.open(peer, local).ok_or(EmbeddedError::Crowded)?;
        Ok(Self(Session::new(node, client, worker, Port::Plain)))
    }

    /// As `EPSILON.CORRELATE`, but for the login too.
    pub fn correlate(&mut self, id: &[u8]) {
        self.0.correlation_id = Some(String::from_utf8_lossy(id).into_owned());
    }

    /// As `SELECT`, which every user may run, but at no cost to the user's rate.
    pub fn select(&mut self, database: u8) {
        assert!(database < DATABASES, "there is no database {database}");
        self.0.database = database;
        self.0.client.profile.lock().database = database;
    }

    /// Takes whole requests, and returns their replies in RESP2. It must be run to its end, since a command that is
    /// dropped half-way may have done only part of its work.
    pub async fn run(&mut self, input: &[u8]) -> Result<Vec<u8>, EmbeddedError> {
        // Nothing here waits for input, so there is no task to wake.
        if self.0.client.is_closing(std::task::Waker::noop()) {
            return Err(EmbeddedError::Closed);
        }
        let (mut batch, mut plan, mut output) = (Batch::default(), Plan::default(), Reply::default());
        if let Some(error) = Parser::default().parse(input, &Limits::DEFAULT, &mut batch).error {
            return Err(error.into());
        }
        let (mut pipeline, mut replies) = (Pipeline::new(&self.0, input, &batch, &mut plan), Vec::new());
        while pipeline.advance(&mut self.0, None, &mut output).await {
            replies.append(&mut output.bytes);
        }
        Ok(if replies.is_empty() { output.bytes } else { [replies, output.bytes].concat() })
    }
}
