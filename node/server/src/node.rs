//! What the node's threads share. Its `configuration` follows from the settings, and `updates` puts those and maps in
//! force.

mod configuration;
mod updates;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use epsilon_control::report::HitCurve;
use epsilon_control::{MemberState, NodeId, PartitionMap, Partitioning};
use epsilon_replication::Replicator;
use epsilon_store::{Layout, Ledger, Store};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore};

pub use configuration::Configuration;

use crate::accounts::{Account, Denial, Guessing};
use crate::audit::Trail;
use crate::bus::Bus;
use crate::client::Clients;
use crate::client::tracking::TrackedKeys;
use crate::disk::DiskTier;
use crate::events::Events;
use crate::execute::Job;
use crate::figures::Meters;
use crate::health::Health;
use crate::hot_keys::HotKeys;
use crate::invalidate;
use crate::memory::Gate;
use crate::origins::Origins;
use crate::peers::Peers;
use crate::popularity::Popularity;
use crate::scripts::Scripts;
use crate::shard::{Attention, MAX_SHARDS, Recorder, Shard};
use crate::slow_log::SlowLog;
use crate::topics::Topics;
use crate::tunables::Tunables;

/// The loads, leases and remembered absences of all shards may take one part in so many of the node's memory.
const CLAIM_SHARE: usize = 32;

pub struct Node {
    pub id: NodeId,
    pub addresses: Addresses,
    pub layout: Layout,
    pub shards: Box<[Mutex<Shard>]>,
    pub ledger: Arc<Ledger>,
    pub disk: Option<DiskTier>,
    pub hot_keys: HotKeys,
    pub gate: Gate,
    pub meters: Meters,
    pub peers: Peers,
    pub clients: Clients,
    pub bus: Bus,
    pub events: Events,
    pub topics: Topics,
    pub tracked_keys: TrackedKeys,
    pub scripts: Scripts,
    pub tunables: Tunables,
    pub slow_log: SlowLog,
    pub origins: Origins,
    pub popularity: Popularity,
    pub guessing: Guessing,
    pub audit: Trail,
    pub health: Health,
    /// As last reported to the operator.
    pub hit_curve: Mutex<HitCurve>,
    /// One permit for each that is under way.
    pub invalidations: Arc<Semaphore>,
    /// What its policies want in memory at the start is there, or it has waited long enough.
    pub is_warm: AtomicBool,
    /// Upkeep has work that should not wait for its next round.
    pub chores: Notify,
    /// Counts the maps in which some partition lost its primary, and so perhaps some writes.
    pub failovers: AtomicU64,
    /// How often a cluster client has been redirected, or has asked where the slots are.
    pub directions: AtomicU64,
    /// Epoch 0 until the first arrives.
    pub map: ArcSwap<PartitionMap>,
    pub configuration: ArcSwap<Configuration>,
    /// A map, settings or a follower's answer has arrived, or the disk has written, so a request that waits may go on.
    pub progress: Notify,
    /// A map or settings have been put in force.
    updated: Notify,
    /// Keeps two operators' maps and settings from being applied at once.
    updating: Mutex<()>,
    this: Weak<Self>,
    main_thread: Handle,
}

#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    pub plain: SocketAddr,
    pub cluster: SocketAddr,
    /// Where peers reach the internal port. `None`: the node runs alone.
    pub internal: Option<SocketAddr>,
}

pub struct Blueprint {
    pub id: NodeId,
    pub addresses: Addresses,
    pub partitioning: Partitioning,
    pub hash_seed: u64,
    pub memory_bytes: u64,
    pub threads: usize,
    pub disk: Option<DiskTier>,
}

impl Node {
    /// It must be made on the main thread.
    pub fn new(
        Blueprint { id, addresses, partitioning, hash_seed, memory_bytes, threads, disk }: Blueprint,
    ) -> Arc<Self> {
        // Several shards to a thread make it unlikely that two threads want the same one.
        let shards = if threads == 1 { 1 } else { (4 * threads).min(MAX_SHARDS) };
        let layout = Layout::new(partitioning, shards, hash_seed);
        let configuration = Configuration::unknown(memory_bytes, disk.is_some());
        let ledger = Arc::new(Ledger::new(configuration.budget_bytes(), layout.stores()));
        let config = configuration.replication(layout);
        let attention = Arc::<Attention>::default();
        let shard = |number: usize| Shard {
            store: Store::new(layout, number, ledger.clone()),
            replicator: Recorder::new(
                Replicator::new(id, partitioning.count(), number as u16, layout.stores() as u16, config),
                attention.clone(),
            ),
        };
        let shards = (0..layout.stores()).map(shard).map(Mutex::new).collect();
        Arc::new_cyclic(|this| Self {
            id,
            addresses,
            layout,
            shards,
            hot_keys: HotKeys::new(ledger.clone()),
            meters: Meters::default(),
            ledger,
            disk,
            gate: Gate::default(),
            peers: Peers::new(id, threads, configuration.settings.failover_after_ms),
            clients: Clients::new(id.ordinal),
            bus: Bus::default(),
            events: Events::default(),
            topics: Topics::new(attention.clone()),
            tracked_keys: TrackedKeys::default(),
            scripts: Scripts::default(),
            tunables: Tunables::new(attention),
            slow_log: SlowLog::default(),
            origins: Origins::new(memory_bytes),
            popularity: Popularity::default(),
            guessing: Guessing::default(),
            audit: Trail::default(),
            health: Health::default(),
            hit_curve: Mutex::default(),
            invalidations: Arc::new(Semaphore::new(invalidate::MAX_UNDER_WAY)),
            is_warm: false.into(),
            chores: Notify::new(),
            failovers: 0.into(),
            directions: 0.into(),
            map: ArcSwap::default(),
            configuration: ArcSwap::from_pointee(configuration),
            progress: Notify::new(),
            updated: Notify::new(),
            updating: Mutex::new(()),
            this: this.clone(),
            main_thread: Handle::current(),
        })
    }

    pub fn shared(&self) -> Arc<Self> {
        self.this.upgrade().expect("a node that is in use")
    }

    /// Runs a task off the data threads.
    pub fn in_background<F: Future<Output = ()> + Send + 'static>(&self, task: impl FnOnce(Arc<Self>) -> F) {
        self.main_thread.spawn(task(self.shared()));
    }

    /// `None` unless the job is a confined user's.
    #[inline]
    pub fn account_of(&self, job: &Job<'_>) -> Result<Option<Arc<Account>>, Denial> {
        if job.asker.tenant == 0 {
            Ok(None)
        } else {
            self.configuration.load().accounts.confined(job.asker.tenant).map(Some)
        }
    }

    /// For one shard.
    pub fn max_claim_bytes(&self) -> usize {
        self.configuration.load().share_bytes(CLAIM_SHARE) / self.shards.len()
    }

    /// `None` if its map does not list it.
    pub fn state(&self) -> Option<MemberState> {
        self.map.load().member(self.id).map(|member| member.state)
    }

    /// Waits for at most `patience` until `condition` holds, looking again at each [`progress`](Self::progress).
    pub async fn wait_until(&self, patience: Duration, condition: impl FnMut() -> bool) -> bool {
        tokio::time::timeout(patience, await_condition(&self.progress, condition)).await.is_ok()
    }

    /// Waits until the map and the settings meet `condition`. Replication's traffic does not wake it.
    pub async fn await_update(&self, condition: impl FnMut() -> bool) {
        await_condition(&self.updated, condition).await;
    }

    /// Waits until the peers have acted on what this node has told them over the bus.
    pub async fn settle_bus(&self) {
        let patience = self.configuration.load().lease();
        self.bus.settle(patience).await;
    }
}

async fn await_condition(news: &Notify, mut condition: impl FnMut() -> bool) {
    loop {
        let next = news.notified();
        if condition() {
            return;
        }
        next.await;
    }
}
