//! The open client connections.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use epsilon_resp::Protocol;
use parking_lot::Mutex;

use crate::clock;

#[derive(Default)]
pub struct Clients {
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    open: BTreeMap<u64, Arc<Client>>,
    last_id: u64,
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
    closing: AtomicBool,
    waker: OnceLock<Waker>,
}

/// What `CLIENT LIST` shows.
#[derive(Clone, Default)]
pub struct Profile {
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub database: u8,
    pub protocol: Protocol,
}

impl Clients {
    pub const MAX_CONNECTIONS: usize = 10_000;

    /// `None` if there are too many.
    pub fn open(&self, address: SocketAddr, local_address: SocketAddr) -> Option<Arc<Client>> {
        let mut state = self.state.lock();
        if state.open.len() >= Self::MAX_CONNECTIONS {
            return None;
        }
        state.last_id += 1;
        let client = Arc::new(Client {
            id: state.last_id,
            address,
            local_address,
            opened_ms: clock::uptime_ms(),
            commands: 0.into(),
            profile: Mutex::default(),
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
        self.state.lock().last_id
    }

    pub fn total_commands(&self) -> u64 {
        let state = self.state.lock();
        state.commands + state.open.values().map(|client| client.commands.load(Relaxed)).sum::<u64>()
    }
}

impl Client {
    /// The connection closes once it has answered the requests that it has begun.
    pub fn close(&self) {
        self.closing.store(true, SeqCst);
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
