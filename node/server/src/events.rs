//! The cluster's sources of invalidation events, on this node.
//!
//! [`tend`] runs on the main thread. It keeps the sources as the settings have them, and gives this node the `roles`
//! that the map implies. Any node takes a `webhook`. Only the invalidations themselves run on the data threads.

mod metrics;
mod roles;
mod webhook;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epsilon_control::NodeId;
use epsilon_control::events::RuleTarget;
use epsilon_control::message::Settings;
use epsilon_events::{Cache, Figures, News, Removal, Removed, Rules, Source};
use epsilon_store::{Selector, Target};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

pub use metrics::register_metrics;
pub use webhook::router;

use crate::audit::Actor;
use crate::bus::Message;
use crate::invalidate::{self, Order};
use crate::node::Node;
use crate::peers::Presence;
use crate::workers::Workers;
use roles::Duty;

/// The sources together may take one part in so many of the node's memory.
const MEMORY_SHARE: usize = 32;
/// And so much of it may be sent to start the links, which is well within their outboxes.
const DESCRIPTION_SHARE: usize = 64;
/// For what follows from time alone.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Events {
    /// A peer may tell of one before the settings do, or after they have dropped it.
    sources: Mutex<BTreeMap<String, Arc<Source>>>,
    /// The peers that have told all they know, until `informed` is set.
    informants: Mutex<HashSet<NodeId>>,
    /// This node knows what was done before it started, and so may act on events.
    informed: AtomicBool,
    changed: Notify,
}

/// The cache, as the sources reach it.
#[derive(Clone)]
struct Reach {
    node: Arc<Node>,
    workers: Arc<Workers>,
}

struct Consumer {
    source: Arc<Source>,
    duty: Duty,
    task: JoinHandle<()>,
}

impl Events {
    /// The map or the settings have changed.
    pub fn review(&self) {
        self.changed.notify_one();
    }

    /// By name, of the sources that the settings have.
    fn figures(&self, settings: &Settings) -> Vec<(String, Figures)> {
        let sources = self.sources.lock();
        settings
            .events
            .iter()
            .filter_map(|spec| Some((spec.name.clone(), sources.get(&spec.name)?.figures())))
            .collect()
    }

    /// All that a new peer must be told.
    pub fn describe(&self, node: &Node, tell: &mut impl FnMut(Message<'_>)) {
        let sources: Vec<_> = self.sources.lock().values().cloned().collect();
        for source in &sources {
            let parts = DESCRIPTION_SHARE * sources.len() * node.peers.all().len().max(1);
            for news in source.describe(node.configuration.load().share_bytes(parts)) {
                tell(Message::EventNews { source: source.name().as_bytes(), news: &news.encode() });
            }
        }
        tell(Message::EventsDescribed);
    }

    pub fn hear(&self, node: &Node, source: &[u8], news: &[u8]) {
        if let Some((name, news)) = str::from_utf8(source).ok().zip(News::decode(news)) {
            self.source(node, name).hear(&news);
        }
    }

    pub fn note_described(&self, peer: NodeId) {
        if !self.informed.load(Relaxed) {
            self.informants.lock().insert(peer);
            self.review();
        }
    }

    fn source(&self, node: &Node, name: &str) -> Arc<Source> {
        let new = || Arc::new(Source::new(name, memory_bytes(node)));
        self.sources.lock().entry(name.to_owned()).or_insert_with(new).clone()
    }

    /// A peer that is frozen, or of an earlier release, is waited for only as long as a failover takes.
    fn check_informed(&self, node: &Node, joined: Instant) -> bool {
        let informants = self.informants.lock();
        let informed = joined.elapsed() > node.configuration.load().lease()
            || node
                .peers
                .all()
                .iter()
                .all(|peer| peer.presence() != Presence::Present || informants.contains(&peer.id));
        self.informed.fetch_or(informed, Relaxed) || informed
    }
}

pub async fn tend(node: Arc<Node>, workers: Arc<Workers>) {
    let (reach, events) = (Reach { node: node.clone(), workers }, &node.events);
    let (mut consumers, mut followed, mut joined) = (BTreeMap::new(), Arc::default(), None);
    loop {
        let configuration = node.configuration.load_full();
        if !Arc::ptr_eq(&followed, &configuration.settings) {
            followed = configuration.settings.clone();
            follow_settings(&reach, &followed, &mut consumers);
        }
        if configuration.known
            && node.state().is_some()
            && events.check_informed(&node, *joined.get_or_insert_with(Instant::now))
        {
            let map = node.map.load();
            for Consumer { source, duty, .. } in consumers.values_mut() {
                let rank = roles::rank(&map, source.name(), node.id);
                source.set_role(duty.role(rank, configuration.lease(), Instant::now()));
            }
        }
        if consumers.is_empty() {
            events.changed.notified().await;
        } else {
            _ = timeout(REVIEW_INTERVAL, events.changed.notified()).await;
        }
    }
}

fn follow_settings(reach: &Reach, settings: &Settings, consumers: &mut BTreeMap<String, Consumer>) {
    let node = &reach.node;
    let is_gone = |name: &String, _: &mut _| !settings.events.iter().any(|source| source.name == *name);
    for (name, consumer) in consumers.extract_if(.., is_gone) {
        consumer.task.abort();
        node.events.sources.lock().remove(&name);
    }
    for spec in &settings.events {
        let consumer = consumers.entry(spec.name.clone()).or_insert_with(|| {
            let source = node.events.source(node, &spec.name);
            let (consumed, reach) = (source.clone(), reach.clone());
            let task = tokio::spawn(async move { epsilon_events::consume(&consumed, &reach).await });
            Consumer { source, duty: Duty::default(), task }
        });
        consumer.source.configure(&spec.transport, Rules::of(&spec.name, &settings.policies), memory_bytes(node));
    }
}

/// For one source.
fn memory_bytes(node: &Node) -> usize {
    let configuration = node.configuration.load();
    configuration.share_bytes(MEMORY_SHARE * configuration.settings.events.len().max(1))
}

impl Cache for Reach {
    async fn remove(&self, source: &str, removal: &Removal) -> Removed {
        let text = removal.text.as_bytes().into();
        let target = match removal.target {
            RuleTarget::Key => Target::Key(text),
            RuleTarget::Tag => Target::Tag(text),
            RuleTarget::Prefix => Target::Prefix(text),
        };
        let policy = Some(removal.policy.clone());
        let order = Order {
            selector: Selector { target, databases: removal.databases, policy, within: Vec::new() },
            reason: removal.reason.clone(),
            source: source.to_owned(),
            propagation: removal.propagation,
            timeout: removal.timeout,
            wants_count: false,
            actor: Actor::source(source),
        };
        let ((answer, answered), node) = (oneshot::channel(), self.node.clone());
        self.workers.spawn(|worker| async move { _ = answer.send(invalidate::carry_out(&node, worker, order).await) });
        match answered.await {
            Ok(Ok(report)) if report.state == invalidate::State::Partial => Removed::Partly,
            Ok(Ok(_)) => Removed::Wholly,
            Ok(Err(_)) | Err(_) => Removed::Unconfirmed,
        }
    }

    fn tell(&self, source: &str, news: &News) {
        self.node.bus.broadcast(&Message::EventNews { source: source.as_bytes(), news: &news.encode() });
    }
}
