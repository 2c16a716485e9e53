//! The rest of the cluster, as this node knows it.
//!
//! [`Peers`] follows the map's members, and keeps the leases that let this node serve. `internal` takes connections on
//! the internal port, `session` replicates with one `peer` at the pace of the `throttle`, `control` talks to the
//! operator, and `heartbeat` drives the timers of all three. What is sent waits in an [`Outgoing`].

mod control;
mod heartbeat;
mod internal;
mod outgoing;
mod peer;
mod session;
mod throttle;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use epsilon_control::message::Purpose;
use epsilon_control::{MemberState, NodeId, PartitionId, PartitionMap};
use epsilon_link::{Credentials, LinkError, Stream};
use epsilon_replication::Contacts;
use parking_lot::Mutex;

pub use control::Control;
pub use heartbeat::beat;
pub use internal::{Cluster, serve_internal};
pub use outgoing::Outgoing;
pub use peer::{Peer, Presence};
pub use throttle::pace_copies;

use crate::clock;

pub const REDIAL_PAUSE: Duration = Duration::from_millis(50);
/// A peer that has missed this many pings gets no new requests: if it is frozen, they could not be taken back.
const SUSPECT_PINGS: u64 = 2;

pub struct Peers {
    me: NodeId,
    workers: usize,
    members: ArcSwap<BTreeMap<NodeId, Arc<Peer>>>,
    contacts: Mutex<Contacts>,
    pub credentials: ArcSwapOption<Credentials>,
    // What `contacts` says, where every request can read it without a lock.
    async_until_ms: AtomicU64,
    sync_until_ms: AtomicU64,
    any_full: AtomicBool,
    lease_ms: AtomicU64,
}

impl Peers {
    pub fn new(me: NodeId, workers: usize, lease_ms: u64) -> Self {
        Self {
            me,
            workers,
            members: ArcSwap::default(),
            contacts: Mutex::new(Contacts::new(me, lease_ms)),
            credentials: ArcSwapOption::empty(),
            async_until_ms: 0.into(),
            sync_until_ms: 0.into(),
            any_full: false.into(),
            lease_ms: lease_ms.into(),
        }
    }

    pub fn get(&self, id: NodeId) -> Option<Arc<Peer>> {
        self.members.load().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Peer>> {
        self.members.load().values().cloned().collect()
    }

    /// A peer that has not pinged yet is taken to be of an earlier release.
    pub fn all_append_deltas(&self) -> bool {
        self.members.load().values().all(|peer| peer.appends_deltas.load(Relaxed))
    }

    /// The peer, if it is worth sending it a request.
    pub fn responsive(&self, id: NodeId) -> Option<Arc<Peer>> {
        let patience_ms = SUSPECT_PINGS * self.ping_interval().as_millis() as u64;
        self.get(id).filter(|peer| peer.presence() == Presence::Present && peer.silent_ms() <= patience_ms)
    }

    /// Whether this node may answer for Async keys just now, and for Sync keys.
    #[inline]
    pub fn leases(&self) -> (bool, bool) {
        let (async_until_ms, sync_until_ms) = (self.async_until_ms.load(Relaxed), self.sync_until_ms.load(Relaxed));
        let now_ms = if sync_until_ms == u64::MAX { 0 } else { clock::uptime_ms() };
        (now_ms <= async_until_ms, now_ms <= sync_until_ms)
    }

    /// Whether some copy of the partition is on a peer with no room for more that it may not evict.
    #[inline]
    pub fn is_any_full(&self, map: &ArcSwap<PartitionMap>, partition: PartitionId) -> bool {
        self.any_full.load(Relaxed) && {
            let map = map.load();
            self.contacts.lock().full_peers().any(|peer| map.partitions[usize::from(partition)].has_copy_on(peer))
        }
    }

    pub fn on_map(&self, map: &PartitionMap, now_ms: u64) {
        let before = self.members.load_full();
        let mut members = BTreeMap::new();
        for member in map.members.iter().filter(|member| member.id != self.me) {
            let peer = before.get(&member.id).cloned().unwrap_or_else(|| Arc::new(Peer::new(member, self.workers)));
            peer.set_presence(if member.state == MemberState::Absent { Presence::Absent } else { Presence::Present });
            members.insert(member.id, peer);
        }
        before
            .values()
            .filter(|peer| !members.contains_key(&peer.id))
            .for_each(|peer| peer.set_presence(Presence::Removed));
        self.members.store(Arc::new(members));
        self.update(|contacts| contacts.on_map(map, now_ms));
    }

    pub fn set_lease(&self, lease_ms: u64) {
        self.lease_ms.store(lease_ms, Relaxed);
        self.update(|contacts| contacts.set_lease(lease_ms));
    }

    pub async fn dial(&self, peer: &Peer, purpose: Purpose) -> Result<Stream, LinkError> {
        let credentials = self.credentials.load_full().ok_or(std::io::Error::other("this node runs alone"))?;
        credentials.connect(peer.address, purpose).await
    }

    pub fn unheard(&self) -> Vec<NodeId> {
        self.contacts.lock().unheard(clock::uptime_ms())
    }

    pub fn hears_operator(&self) -> bool {
        self.contacts.lock().hears_operator(clock::uptime_ms())
    }

    fn lease(&self) -> Duration {
        Duration::from_millis(self.lease_ms.load(Relaxed))
    }

    fn ping_interval(&self) -> Duration {
        self.lease() / Contacts::PINGS_PER_LEASE as u32
    }

    fn update<T>(&self, change: impl FnOnce(&mut Contacts) -> T) -> T {
        let mut contacts = self.contacts.lock();
        let result = change(&mut contacts);
        self.async_until_ms.store(contacts.async_until_ms(), Relaxed);
        self.sync_until_ms.store(contacts.sync_until_ms(), Relaxed);
        self.any_full.store(contacts.full_peers().next().is_some(), Relaxed);
        result
    }
}
