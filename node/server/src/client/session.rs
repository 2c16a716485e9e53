//! The state of one client's connection.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use epsilon_commands::{Command, CommandError, Flags};
use epsilon_resp::Request;

use super::Client;
use super::tracking::Tracking;
use crate::accounts::{Account, Denial};
use crate::clock;
use crate::commands::{Queue, Watched};
use crate::execute::Job;
use crate::health::Category;
use crate::node::Node;
use crate::topics::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    /// Any key is answered, if need be by forwarding.
    Plain,
    /// Redis Cluster: the client is told where a key is.
    Cluster,
}

/// What `CLIENT REPLY` asked for. Pushed messages are sent regardless.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    SkipNext,
}

pub struct Session {
    pub node: Arc<Node>,
    pub client: Arc<Client>,
    /// The thread that it runs on.
    pub worker: usize,
    pub port: Port,
    pub database: u8,
    pub logged_in: bool,
    /// The default user's, until it has logged in.
    pub account: Arc<Account>,
    /// Close once the replies so far have been sent.
    pub quitting: bool,
    pub replies: Replies,
    /// The same as in its profile.
    pub no_touch: bool,
    /// Between `MULTI` and `EXEC`.
    pub queue: Option<Queue>,
    pub watched: Watched,
    /// The same as in its profile.
    pub tracking: Option<Tracking>,
    /// `CLIENT CACHING` was said, and holds for the next command or transaction.
    pub caching_was_said: bool,
    /// The node's count when the client connected, or last sent `WAIT`.
    pub failovers_seen: u64,
    /// For the audit trail.
    pub correlation_id: Option<String>,
    /// By [`Kind`].
    subscriptions: [BTreeSet<Box<[u8]>>; Kind::ALL.len()],
    /// How many jobs may wait in one wave. It follows the size of the replies, which all have to be held at once.
    pub(super) max_wave_jobs: usize,
}

impl Session {
    pub(super) fn new(node: Arc<Node>, client: Arc<Client>, worker: usize, port: Port) -> Self {
        let mut session = Self {
            account: node.configuration.load().accounts.default_account(),
            failovers_seen: node.failovers.load(Relaxed),
            node,
            client,
            worker,
            port,
            database: 0,
            logged_in: false,
            quitting: false,
            replies: Replies::On,
            no_touch: false,
            queue: None,
            watched: Watched::default(),
            tracking: None,
            caching_was_said: false,
            correlation_id: None,
            subscriptions: Default::default(),
            max_wave_jobs: 4,
        };
        session.log_out();
        session
    }

    pub fn log_in(&mut self, account: Arc<Account>) {
        (self.client.profile.lock().account, self.logged_in) = (Some(account.clone()), true);
        // Settings that came since it was looked up have not seen this connection.
        if !self.node.configuration.load().accounts.has(&account) {
            self.client.discard(&self.node);
            self.quitting = true;
        }
        self.account = account;
    }

    pub fn log_out(&mut self) {
        self.account = self.node.configuration.load().accounts.default_account();
        (self.client.profile.lock().account, self.logged_in) = (None, false);
        if self.account.is_open() {
            self.log_in(self.account.clone());
        }
    }

    #[inline]
    pub fn job<'a>(&self, command: &'static Command, request: Request<'a>) -> Job<'a> {
        let mut job = Job::new(command, request, self.database);
        (job.asker.tenant, job.asker.no_touch) = (self.account.tenant, self.no_touch);
        job
    }

    /// Every request of a client passes here once.
    #[inline]
    pub fn admit(&self, job: &Job<'_>) -> Result<(), Denial> {
        if self.account.is_unchecked() || job.command.flags.contains(Flags::NO_AUTH) {
            return Ok(());
        }
        let verdict = self.account.admit_request(clock::uptime_ms()).and_then(|()| self.account.permit(job));
        verdict.inspect_err(|denial| self.node.health.record(Category::Access, 1, denial))
    }

    /// Of its open transaction.
    #[inline]
    pub fn queued_bytes(&self) -> usize {
        self.queue.as_ref().map_or(0, |queue| queue.bytes) + self.watched.bytes
    }

    pub fn subscriptions(&self, kind: Kind) -> &BTreeSet<Box<[u8]>> {
        &self.subscriptions[kind as usize]
    }

    #[inline]
    pub fn is_subscriber(&self) -> bool {
        self.subscriptions[..Kind::Prefix as usize].iter().any(|names| !names.is_empty())
    }

    pub fn subscribe(&mut self, kind: Kind, name: &[u8]) -> Result<(), CommandError> {
        if !self.subscriptions(kind).contains(name) {
            self.node.topics.subscribe(&self.node, kind, name, &self.client)?;
            self.subscriptions[kind as usize].insert(name.into());
            self.client.profile.lock().subscriptions[kind as usize] += 1;
        }
        Ok(())
    }

    pub fn unsubscribe(&mut self, kind: Kind, name: &[u8]) {
        if self.subscriptions[kind as usize].remove(name) {
            self.node.topics.unsubscribe(&self.node, kind, name, &self.client);
            self.client.profile.lock().subscriptions[kind as usize] -= 1;
        }
    }

    pub fn unsubscribe_all(&mut self, kind: Kind) {
        self.subscriptions(kind).clone().iter().for_each(|name| self.unsubscribe(kind, name));
    }

    pub fn set_tracking(&mut self, tracking: Option<Tracking>) {
        (self.tracking, self.client.profile.lock().tracking) = (tracking, tracking);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        Kind::ALL.into_iter().for_each(|kind| self.unsubscribe_all(kind));
        self.client.discard(&self.node);
        self.node.clients.forget(&self.client);
    }
}
