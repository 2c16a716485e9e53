//! What the node's threads share, and how a map or new settings change it.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use epsilon_control::message::Settings;
use epsilon_control::report::HitCurve;
use epsilon_control::{Assignment, MemberState, NodeId, PartitionId, PartitionMap, Partitioning, data_budget_bytes};
use epsilon_replication::{Config, Replicator};
use epsilon_store::{InvalidRules, Layout, Ledger, Rulebook, Store};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore};

use crate::accounts::{Account, Accounts, Denial, Guessing};
use crate::audit::Trail;
use crate::bus::Bus;
use crate::client::Clients;
use crate::client::tracking::TrackedKeys;
use crate::disk::{self, DiskTier};
use crate::events::Events;
use crate::execute::Job;
use crate::figures::Meters;
use crate::health::Health;
use crate::hot_keys::HotKeys;
use crate::memory::Gate;
use crate::origins::Origins;
use crate::peers::Peers;
use crate::popularity::Popularity;
use crate::scripts::Scripts;
use crate::shard::{Attention, MAX_SHARDS, Recorder, Shard};
use crate::slow_log::SlowLog;
use crate::topics::Topics;
use crate::tunables::Tunables;
use crate::{clock, invalidate, stale_copies};

/// The replication logs may take one part in so many of the node's memory.
const LOG_SHARE: u64 = 48;
const MIN_LOG_BYTES: usize = 256 << 10;
/// One value may take one part in so many, as it is copied a few times on its way in and on to the replicas.
const VALUE_SHARE: u64 = 8;
/// And so may the loads, leases and remembered absences of all shards.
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
    /// A map or a follower's answer has arrived, so a Sync write may have committed.
    pub progress: Notify,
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

/// The settings in force, and what follows from them.
pub struct Configuration {
    /// `false` until the first settings arrive. No client is served before, since the password is unknown.
    pub known: bool,
    pub settings: Arc<Settings>,
    pub memory_bytes: u64,
    pub rules: Arc<Rulebook>,
    pub accounts: Accounts,
    /// Some policy has L1.
    pub has_l1: bool,
    /// The longest `origin.timeout`. `None`: no policy has an origin.
    pub longest_load: Option<Duration>,
    has_disk: bool,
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
        let configuration = Configuration {
            known: false,
            settings: Arc::default(),
            memory_bytes,
            rules: Arc::default(),
            accounts: Accounts::new(&Settings::default(), None),
            has_l1: false,
            longest_load: None,
            has_disk: disk.is_some(),
        };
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

    /// Returns whether the map was newer than the one in force, and of the right shape.
    pub fn apply_map(self: &Arc<Self>, map: Arc<PartitionMap>) -> bool {
        let _updating = self.updating.lock();
        if map.partitions.len() != usize::from(self.layout.partitioning.count()) {
            tracing::error!(partitions = map.partitions.len(), "refusing a map with another number of partitions");
            return false;
        }
        if map.epoch <= self.map.load().epoch {
            return false;
        }
        self.peers.on_map(&map, clock::uptime_ms());
        let before = self.map.swap(map.clone());
        Bus::follow_members(self);
        self.origins.share_rates(self, &map);
        let has_new_term = |partition: PartitionId| {
            let term = |assignment: &Assignment| (assignment.started, assignment.term, assignment.primary);
            let index = usize::from(partition);
            before.partitions.get(index).is_some_and(|old| term(old) != term(&map.partitions[index]))
        };
        let capacity_bytes = self.cluster_capacity_bytes();
        for mut shard in self.each_shard() {
            let (store, replicator) = shard.halves();
            store.allow_deltas(self.peers.all_append_deltas());
            replicator.on_map(&map, store);
            replicator.watches.forget(has_new_term);
            replicator.claims.forget(has_new_term);
            replicator.readers.hand_over(self, has_new_term);
            store.set_cluster_capacity(capacity_bytes);
        }
        // In a planned hand-off the old owner is there to invalidate what was read from it.
        let is_planned = |partition: PartitionId, new: &Assignment| {
            new.predecessor.is_some_and(|from| from.term == before.partitions[usize::from(partition)].term)
        };
        if map.assignments().any(|(partition, new)| has_new_term(partition) && !is_planned(partition, new)) {
            self.failovers.fetch_add(1, Relaxed);
            stale_copies::drop_all(self);
        }
        self.events.review();
        self.progress.notify_waiters();
        true
    }

    /// Settings that cannot be applied leave the earlier ones in force.
    pub fn apply_settings(&self, settings: Arc<Settings>) -> Result<(), InvalidRules> {
        let _updating = self.updating.lock();
        let before = self.configuration.load_full();
        let revised = !before.known || settings.policies != before.settings.policies;
        let rules = if revised { Arc::new(before.rules.revise(&settings.policies)?) } else { before.rules.clone() };
        let memory_bytes = settings.memory_bytes.unwrap_or(before.memory_bytes);
        let (has_l1, has_disk) = (settings.policies.iter().any(|policy| policy.l1.is_some()), before.has_disk);
        if !has_disk {
            disk::warn_of_absence(&before.settings.policies, &settings.policies);
        }
        if let Some((disk, size_bytes)) = self.disk.as_ref().zip(settings.disk_bytes) {
            disk.resize(self, size_bytes);
        }
        let origins = settings.policies.iter().filter_map(|policy| policy.origin.as_ref());
        let longest_load = origins.map(|origin| Duration::from_millis(origin.timeout_ms)).max();
        if revised {
            self.origins.revise(&settings.policies);
        }
        self.origins.share_rates(self, &self.map.load());
        self.popularity.retain_policies(|name| rules.named(name).is_some_and(|rule| rule.policy.warmup.is_some()));
        let accounts = Accounts::new(&settings, Some(&before.accounts));
        let configuration = Arc::new(Configuration {
            known: true,
            settings,
            memory_bytes,
            rules,
            accounts,
            has_l1,
            longest_load,
            has_disk,
        });
        if memory_bytes != before.memory_bytes {
            self.ledger.set_budget_bytes(configuration.budget_bytes());
        }
        self.peers.set_lease(configuration.settings.failover_after_ms);
        for mut shard in self.each_shard() {
            shard.replicator.configure(configuration.replication(self.layout));
            if revised {
                shard.store.set_rules(configuration.rules.clone());
                shard.replicator.claims.follow_rules(&before.rules, &configuration.rules);
                shard.replicator.has_new_fences |= shard.store.is_sweeping();
            }
        }
        self.configuration.store(configuration.clone());
        for client in self.clients.list() {
            if client.account().is_some_and(|account| !configuration.accounts.has(&account)) {
                client.discard(self);
            }
        }
        if revised {
            self.hot_keys.clear();
        }
        let capacity_bytes = self.cluster_capacity_bytes();
        self.each_shard().for_each(|mut shard| shard.store.set_cluster_capacity(capacity_bytes));
        self.events.review();
        self.progress.notify_waiters();
        Ok(())
    }

    /// `None` if its map does not list it.
    pub fn state(&self) -> Option<MemberState> {
        self.map.load().member(self.id).map(|member| member.state)
    }

    /// Waits for at most `patience` until `condition` holds, which only a map, settings or a letter can bring about.
    pub async fn wait_until(&self, patience: Duration, mut condition: impl FnMut() -> bool) -> bool {
        let wait = async {
            loop {
                let progress = self.progress.notified();
                if condition() {
                    return;
                }
                progress.await;
            }
        };
        tokio::time::timeout(patience, wait).await.is_ok()
    }

    /// Waits until the peers have acted on what this node has told them over the bus.
    pub async fn settle_bus(&self) {
        let patience = self.configuration.load().lease();
        self.bus.settle(patience).await;
    }

    fn cluster_capacity_bytes(&self) -> u64 {
        let map = self.map.load();
        let copies = map.partitions.iter().map(|assignment| assignment.followers().count() + 1).min().unwrap_or(1);
        self.configuration.load().budget_bytes() * map.members.len().max(copies) as u64 / copies as u64
    }
}

impl Configuration {
    pub fn budget_bytes(&self) -> u64 {
        let budget_bytes = data_budget_bytes(self.memory_bytes);
        let disk_bytes = if self.has_disk { disk::memory_bytes(self.memory_bytes) } else { 0 };
        budget_bytes - disk_bytes.min(budget_bytes / 2)
    }

    pub fn max_value_bytes(&self) -> usize {
        (self.memory_bytes / VALUE_SHARE).min(epsilon_control::policy::MAX_VALUE_BYTES) as usize
    }

    /// One part in so many of the node's memory.
    pub fn share_bytes(&self, parts: usize) -> usize {
        self.memory_bytes as usize / parts
    }

    /// `failover.after`.
    pub fn lease(&self) -> Duration {
        Duration::from_millis(self.settings.failover_after_ms)
    }

    /// How long a request is held for a partition that nobody can serve: time enough for a failover.
    pub fn hold_time(&self) -> Duration {
        Duration::from_millis(2 * self.settings.failover_after_ms + 1000)
    }

    fn replication(&self, layout: Layout) -> Config {
        Config {
            max_log_bytes: ((self.memory_bytes / LOG_SHARE) as usize / layout.stores()).max(MIN_LOG_BYTES),
            // A little longer than a failover takes, so that a node which is itself cut off does not accuse its peers.
            patience_ms: self.settings.failover_after_ms + self.settings.failover_after_ms / 4,
        }
    }
}
