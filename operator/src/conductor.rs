//! Drives one cluster's [`Coordinator`]: it listens to the nodes, stores each map and then sends it out.
//!
//! It is a task apart from the reconciler, so that a failover never waits behind the writing of a child or a status.
//! The reconciler gives it [`Orders`] and reads its [`Standing`].

mod streams;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use epsilon_control::message::Settings;
use epsilon_control::report::{Report, Usage};
use epsilon_control::{MemberState, NodeId, Ordinal, PartitionMap};
use epsilon_crds::{CacheCluster, ValidCluster};
use epsilon_link::Credentials;
use epsilon_planner::coordinator::{Coordinator, Goal, Notice, Pods, Record, Summary};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tracing::{Instrument, info, warn};

use crate::children::names;
use crate::controller::Context;
use crate::map_store::{Loaded, MapStore, MapStoreError, Stored};
use crate::watch::ClusterKey;
use streams::Streams;

/// How often the coordinator is asked when there is no news, for the sake of its timers.
const TICK: Duration = Duration::from_millis(200);
/// Lets the signals of many partitions gather into one map.
const GATHERING: Duration = Duration::from_millis(10);
/// While data is being copied, a partition is done every few milliseconds. A map for each would keep the API server and
/// every node busy, and gain nothing.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// The watch may lag behind the last write. If it differs for this long, someone else has touched the stored map.
const WATCH_LAG: Duration = Duration::from_secs(2);
/// A new conductor knows nothing of the nodes at first, which does not mean that anything is wrong with them.
const WARM_UP: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Orders {
    /// For Events.
    pub resource: Arc<CacheCluster>,
    pub goal: Goal,
    pub pods: Pods,
    pub nodes: BTreeMap<Ordinal, NodeOrders>,
    pub credentials: Credentials,
    pub settings: Arc<Settings>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NodeOrders {
    pub ip: std::net::IpAddr,
    pub memory_bytes: u64,
    pub disk_bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Standing {
    /// What `summary` was measured against.
    pub goal: Goal,
    pub record: Arc<Record>,
    pub summary: Summary,
    /// Of the members that have reported their usage.
    pub nodes: BTreeMap<Ordinal, NodeStanding>,
    /// The nodes have had time to answer.
    pub warmed_up: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct NodeStanding {
    pub settings_fingerprint: u64,
    pub usage: Usage,
}

impl NodeStanding {
    pub fn disk_failure(&self) -> Option<&str> {
        self.usage.disk.as_ref()?.failure.as_deref()
    }
}

impl Standing {
    /// Whether there are figures from every node that serves.
    pub fn is_measured(&self) -> bool {
        self.all_serving(|_| true)
    }

    pub fn all_apply(&self, settings_fingerprint: u64) -> bool {
        self.all_serving(|node| node.settings_fingerprint == settings_fingerprint)
    }

    fn all_serving(&self, condition: impl Fn(&NodeStanding) -> bool) -> bool {
        let mut serving =
            self.record.map.members.iter().filter(|member| member.state != MemberState::Absent).peekable();
        let any_expected = self.goal.replicas > 0;
        (serving.peek().is_some() || !any_expected)
            && serving.all(|member| self.nodes.get(&member.id.ordinal).is_some_and(&condition))
    }
}

/// `standing` is `None` until the stored map has been read.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct News {
    pub standing: Option<Arc<Standing>>,
    /// Why the map cannot be read or written just now.
    pub trouble: Option<String>,
}

/// Dropping it stops the task, and leaves the nodes to serve on.
pub struct Conductor {
    orders: watch::Sender<Orders>,
    pub news: watch::Receiver<News>,
    task: JoinSet<()>,
}

impl Conductor {
    pub fn start(context: Arc<Context>, cluster: &ValidCluster, orders: Orders) -> Self {
        let ((orders, received), (sent, news)) = (watch::channel(orders), watch::channel(News::default()));
        let driver = Driver {
            key: ClusterKey::new(&cluster.namespace, &cluster.name),
            store: MapStore::new(context.client.clone(), cluster),
            context,
            orders: received,
            news: sent,
            coordinator: Coordinator::new(Record::default(), 0),
            published: None,
            streams: Streams::default(),
            started: Instant::now(),
            watch_agreed: Instant::now(),
            saved: Instant::now(),
            stale: true,
        };
        let mut task = JoinSet::new();
        task.spawn(driver.run().in_current_span());
        Self { orders, news, task }
    }

    pub fn order(&self, orders: Orders) {
        self.orders.send_replace(orders);
    }

    /// For a cluster that is being deleted: its nodes need not wait to hand anything off.
    pub async fn dismiss(self) {
        let Self { orders, mut task, .. } = self;
        drop(orders);
        task.join_next().await;
    }
}

struct Driver {
    context: Arc<Context>,
    key: ClusterKey,
    orders: watch::Receiver<Orders>,
    news: watch::Sender<News>,
    coordinator: Coordinator,
    store: MapStore<Record>,
    /// The stored record, and its map as the nodes are sent it.
    published: Option<(Arc<Record>, Arc<PartitionMap>)>,
    streams: Streams,
    started: Instant,
    watch_agreed: Instant,
    saved: Instant,
    /// What is stored may not be what the coordinator has.
    stale: bool,
}

impl Driver {
    async fn run(mut self) {
        loop {
            let (orders, began) = (self.orders.borrow_and_update().clone(), Instant::now());
            self.streams.follow(&orders, &mut self.coordinator);
            let trouble = self.step(&orders).await.err().map(|error| error.to_string());
            if let Some(error) = trouble.as_ref().filter(|_| self.news.borrow().trouble.is_none()) {
                warn!(%error, "cannot keep the partition map");
            }
            let pause = if trouble.is_some() { RETRY_PAUSE } else { GATHERING.max(began.elapsed().min(TICK)) };
            self.announce(&orders, trouble);
            sleep(pause).await;
            tokio::select! {
                changed = self.orders.changed() => if changed.is_err() { return self.streams.dismiss() },
                () = self.streams.await_news(&mut self.coordinator, self.started) => {}
                () = sleep(TICK) => {}
            }
        }
    }

    async fn step(&mut self, orders: &Orders) -> Result<(), MapStoreError> {
        if self.context.caches.map_version(&self.key).as_deref() == self.store.version() {
            self.watch_agreed = Instant::now();
        }
        if self.stale || self.watch_agreed.elapsed() > WATCH_LAG {
            self.load().await?;
        }
        // Whatever came in during a call must count before anyone is judged silent.
        self.streams.take_news(&mut self.coordinator, self.started);
        if !self.stale
            && let Some(proposal) = self.coordinator.propose(&orders.goal, &orders.pods, elapsed_ms(self.started))
            && !(proposal.may_wait && self.saved.elapsed() < PROGRESS_INTERVAL)
            && self.save(proposal.record).await?
        {
            proposal.notices.into_iter().for_each(|notice| self.tell(notice, &orders.resource));
        }
        if let Some((_, map)) = self.published.as_ref().filter(|(_, map)| map.epoch > 0) {
            self.streams.send_map(map);
        }
        Ok(())
    }

    /// A record that is lost, or older than the nodes' map, is rebuilt by the coordinator. This operator's own may not
    /// be put back: it could have been deposed long ago.
    async fn load(&mut self) -> Result<(), MapStoreError> {
        let loaded = self.store.load().await?;
        (self.stale, self.watch_agreed) = (false, Instant::now());
        if let Loaded::Damaged(cause) = &loaded {
            warn!(cause, "the stored partition map is unreadable");
        }
        self.adopt(if let Loaded::Found(record) = loaded { record } else { Record::default() });
        Ok(())
    }

    /// Returns whether it was stored. If not, another operator has stored something else.
    async fn save(&mut self, record: Record) -> Result<bool, MapStoreError> {
        self.stale = true;
        if self.store.store(&record).await? == Stored::Conflict {
            return Ok(false);
        }
        (self.stale, self.watch_agreed, self.saved) = (false, Instant::now(), Instant::now());
        self.context.telemetry.record_map_stored();
        self.adopt(record);
        Ok(true)
    }

    fn adopt(&mut self, record: Record) {
        self.published = Some((Arc::new(record.clone()), Arc::new(record.map.clone())));
        self.coordinator.adopt(record);
    }

    fn announce(&mut self, orders: &Orders, trouble: Option<String>) {
        self.streams.take_news(&mut self.coordinator, self.started);
        let standing = self.published.as_ref().map(|(record, _)| {
            let node = |(id, report, usage): (NodeId, &Report, &Usage)| {
                (id.ordinal, NodeStanding { settings_fingerprint: report.settings_fingerprint, usage: usage.clone() })
            };
            Arc::new(Standing {
                goal: orders.goal,
                record: record.clone(),
                summary: self.coordinator.summarize(&orders.goal, &orders.pods, elapsed_ms(self.started)),
                nodes: self.coordinator.reports().map(node).collect(),
                warmed_up: self.started.elapsed() > WARM_UP,
            })
        });
        let latest = News { standing, trouble };
        self.news.send_if_modified(|news| std::mem::replace(news, latest.clone()) != latest);
    }

    fn tell(&self, notice: Notice, resource: &CacheCluster) {
        let epoch = self.coordinator.record().map.epoch;
        self.context.telemetry.clusters.count(&self.key, &notice);
        let (reason, note) = match notice {
            Notice::Failover { from, partitions } => {
                let pod = names::pod(&self.key.name, from.ordinal);
                ("Failover", format!("{pod} is down: {partitions} of its primaries moved to in-sync replicas"))
            }
            Notice::RestartedEmpty { partitions } => (
                "PartitionsRestartedEmpty",
                format!("{partitions} partitions had no in-sync copy left and restarted empty"),
            ),
            Notice::Restored { partitions } => (
                "PartitionsRestored",
                format!("{partitions} partitions had no running copy and came back from volumes with their L3 keys"),
            ),
            Notice::Relieved { node } => {
                let pod = names::pod(&self.key.name, node.ordinal);
                ("NodeRelieved", format!("{pod} fails too many requests: its replicas lead until it has recovered"))
            }
            Notice::NoSpare { node } => {
                let pod = names::pod(&self.key.name, node.ordinal);
                (
                    "NoSpare",
                    format!("No spare pod started in time, so the other nodes evict keys to take those of {pod}"),
                )
            }
            Notice::MapRebuilt => {
                ("MapRebuilt", "The stored partition map was lost, and was rebuilt from the nodes".to_owned())
            }
        };
        info!(reason, note, epoch);
        self.context.events.warning(resource, reason, format!("{note} (epoch {epoch})."));
    }
}

fn elapsed_ms(since: Instant) -> u64 {
    since.elapsed().as_millis() as u64
}
