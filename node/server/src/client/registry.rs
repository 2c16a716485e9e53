//! The open client connections.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use epsilon_resp::Protocol;
use parking_lot::Mutex;

use super::backlog::Backlog;
use super::mailbox::{MailTotals, Mailbox};
use super::tracking::Tracking;
use crate::accounts::Account;
use crate::bus::Ordinal;
use crate::clock;
use crate::topics::Kind;

/// Above these is the node's ordinal, so that an id is unique in the cluster, and still exact as a double.
const COUNTER_BITS: u32 = 36;

pub struct Clients {
    ordinal: Ordinal,
    pub mail: MailTotals,
    pub backlog: Backlog,
    /// What all connections have gathered of large replies from other nodes.
    pub gathered_bytes: AtomicUsize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    open: BTreeMap<u64, Arc<Client>>,
    opened: u64,
    /// Of the connections that have closed.
    commands: u64,
    closing: bool,
}

pub struct Client {
    pub id: u64,
    pub address: SocketAddr,
    pub local_address: SocketAddr,
    pub opened_ms: u64,
    /// Written by its own thread alone, once for each pipeline.
    pub commands: AtomicU64,
    pub profile: Mutex<Profile>,
    pub(super) mailbox: Mailbox,
    closing: AtomicBool,
    waker: OnceLock<Waker>,
}

/// What `CLIENT LIST` shows.
#[derive(Clone, Default)]
pub struct Profile {
    /// `None` until it has logged in.
    pub account: Option<Arc<Account>>,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub database: u8,
    pub protocol: Protocol,
    /// By [`Kind`].
    pub subscriptions: [usize; Kind::ALL.len()],
    pub tracking: Option<Tracking>,
    pub no_touch: bool,
    /// A client of another node redirects its invalidations here.
    pub is_remote_target: bool,
}

impl Profile {
    pub fn is_subscriber(&self) -> bool {
        self.subscriptions[..Kind::Prefix as usize].iter().any(|&count| count > 0)
    }
}

/// The node that a client is connected to.
pub fn home_of(client: u64) -> Ordinal {
    (client >> COUNTER_BITS) as Ordinal
}

impl Clients {
    pub const MAX_CONNECTIONS: usize = 10_000;

    pub fn new(ordinal: Ordinal) -> Self {
        let (mail, backlog, gathered_bytes, state) = Default::default();
        Self { ordinal, mail, backlog, gathered_bytes, state }
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.state.lock().open.get(&id).cloned()
    }

    /// `None` if there are too many. The oldest that has not logged in gives way, so strangers cannot shut users out.
    pub fn open(&self, address: SocketAddr, local_address: SocketAddr) -> Option<Arc<Client>> {
        let mut state = self.state.lock();
        if state.open.len() >= Self::MAX_CONNECTIONS {
            let is_stranger = |client: &&Arc<Client>| !client.closing.load(SeqCst) && client.account().is_none();
            state.open.values().find(is_stranger)?.cut_off();
        }
        state.opened += 1;
        let client = Arc::new(Client {
            id: u64::from(self.ordinal) << COUNTER_BITS | state.opened,
            address,
            local_address,
            opened_ms: clock::uptime_ms(),
            commands: 0.into(),
            profile: Mutex::default(),
            mailbox: Mailbox::default(),
            closing: state.closing.into(),
            waker: OnceLock::new(),
        });
        state.open.insert(client.id, client.clone());
        Some(client)
    }

    pub fn forget(&self, client: &Client) {
        let mut state = self.state.lock();
        state.open.remove(&client.id);
        state.commands += client.commands.load(Relaxed);
    }

    /// Now and from now on.
    pub fn close_all(&self) {
        let mut state = self.state.lock();
        state.closing = true;
        state.open.values().for_each(|client| client.close());
    }

    pub fn list(&self) -> Vec<Arc<Client>> {
        self.state.lock().open.values().cloned().collect()
    }

    pub fn count(&self) -> usize {
        self.state.lock().open.len()
    }

    pub fn total_connections(&self) -> u64 {
        self.state.lock().opened
    }

    pub fn total_commands(&self) -> u64 {
        let state = self.state.lock();
        state.commands + state.open.values().map(|client| client.commands.load(Relaxed)).sum::<u64>()
    }
}

impl Client {
    pub fn account(&self) -> Option<Arc<Account>> {
        self.profile.lock().account.clone()
    }

    /// The connection closes once it has answered the requests that it has begun.
    pub fn close(&self) {
        self.closing.store(true, SeqCst);
        self.wake();
    }

    pub(super) fn wake(&self) {
        if let Some(waker) = self.waker.get() {
            waker.wake_by_ref();
        }
    }

    /// A task keeps its waker for life, so noting it once costs the fast path nothing.
    #[inline]
    pub(super) fn is_closing(&self, waker: &Waker) -> bool {
        self.waker.get_or_init(|| waker.clone());
        self.closing.load(SeqCst)
    }
}
