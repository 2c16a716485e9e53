//! One other member of the map.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};

use epsilon_control::{Member, NodeId};
use tokio::sync::{Mutex, Notify, watch};

use crate::clock;
use crate::route::Link;
use crate::shard::ShardSet;

pub struct Peer {
    pub id: NodeId,
    pub address: SocketAddr,
    /// By worker.
    pub links: Box<[Link]>,
    presence: watch::Sender<Presence>,
    /// 0 while there is no session.
    heard_ms: AtomicU64,
    /// The shards that have something to send to it.
    woken_shards: AtomicU64,
    pub(super) wake: Notify,
    /// Held by the session, so that a new one starts only once the old one has ended.
    pub(super) session: Mutex<()>,
    /// Counts sessions. One that sees it rise has been replaced.
    pub(super) generation: watch::Sender<u64>,
    pub(super) dialled: AtomicBool,
    pub(super) appends_deltas: AtomicBool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Present,
    /// The operator has given up on it, for now.
    Absent,
    Removed,
}

impl Peer {
    pub(super) fn new(member: &Member, workers: usize) -> Self {
        Self {
            id: member.id,
            address: member.address,
            links: (0..workers).map(|_| Link::default()).collect(),
            presence: watch::Sender::new(Presence::Present),
            heard_ms: 0.into(),
            woken_shards: 0.into(),
            wake: Notify::new(),
            session: Mutex::new(()),
            generation: watch::Sender::new(0),
            dialled: false.into(),
            appends_deltas: false.into(),
        }
    }

    pub fn presence(&self) -> Presence {
        *self.presence.borrow()
    }

    pub async fn until(&self, condition: impl Fn(Presence) -> bool) {
        _ = self.presence.subscribe().wait_for(|&presence| condition(presence)).await;
    }

    pub fn wake_session(&self, shards: ShardSet) {
        self.woken_shards.fetch_or(shards, AcqRel);
        self.wake.notify_one();
    }

    pub(super) fn take_woken_shards(&self) -> ShardSet {
        self.woken_shards.swap(0, AcqRel)
    }

    pub(super) fn set_presence(&self, presence: Presence) {
        self.presence.send_if_modified(|known| std::mem::replace(known, presence) != presence);
    }

    pub(super) fn set_heard(&self, heard: bool) {
        self.heard_ms.store(if heard { clock::uptime_ms() } else { 0 }, Relaxed);
    }

    pub(super) fn silent_ms(&self) -> u64 {
        match self.heard_ms.load(Relaxed) {
            0 => u64::MAX,
            heard_ms => clock::uptime_ms().saturating_sub(heard_ms),
        }
    }
}
