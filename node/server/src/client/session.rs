//! The state of one client's connection.

use std::sync::Arc;

use super::Client;
use crate::node::Node;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    /// Any key is answered, if need be by forwarding.
    Plain,
    /// Redis Cluster: the client is told where a key is.
    Cluster,
}

pub struct Session {
    pub node: Arc<Node>,
    pub client: Arc<Client>,
    /// The thread that it runs on.
    pub worker: usize,
    pub port: Port,
    pub database: u8,
    pub logged_in: bool,
    /// Close once the replies so far have been sent.
    pub quitting: bool,
    /// How many jobs may wait in one wave. It follows the size of the replies, which all have to be held at once.
    pub(super) max_wave_jobs: usize,
}

impl Session {
    pub(super) fn new(node: Arc<Node>, client: Arc<Client>, worker: usize, port: Port) -> Self {
        let logged_in = node.configuration.load().settings.password.is_none();
        Self { node, client, worker, port, database: 0, logged_in, quitting: false, max_wave_jobs: 32 }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.node.clients.forget(&self.client);
    }
}
