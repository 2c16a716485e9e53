//! Gives each cluster a reconciler of its own, so that a slow or broken one holds up no other.

use std::collections::HashMap;
use std::sync::Arc;

use futures::StreamExt;
use kube::Client;
use tokio::sync::Notify;
use tokio::task::{Id, JoinSet};
use tracing::{Instrument, error, info_span};

use crate::events::Events;
use crate::platform::Platform;
use crate::reconciler::Reconciler;
use crate::telemetry::Telemetry;
use crate::watch::{Caches, ClusterKey, Triggers};

/// What every reconciler works with.
pub struct Context {
    pub client: Client,
    pub caches: Caches,
    pub events: Events,
    pub telemetry: Arc<Telemetry>,
    pub platform: Platform,
}

pub struct Controller {
    context: Arc<Context>,
    /// What wakes each cluster's reconciler. It outlasts a spell of leading, so that the next one resumes them all.
    wakers: HashMap<ClusterKey, Arc<Notify>>,
}

#[derive(Default)]
struct Running {
    tasks: JoinSet<()>,
    keys: HashMap<Id, ClusterKey>,
}

impl Controller {
    pub fn new(context: Arc<Context>) -> Self {
        Self { context, wakers: HashMap::new() }
    }

    /// Dropping the future stops every reconciler.
    pub async fn run(&mut self, triggers: &mut Triggers) {
        let mut running = Running::default();
        for key in self.wakers.keys().cloned().collect::<Vec<_>>() {
            self.start(key, &mut running);
        }
        loop {
            tokio::select! {
                key = triggers.next() => match key {
                    Some(key) if self.wakers.contains_key(&key) => self.wakers[&key].notify_one(),
                    Some(key) => self.start(key, &mut running),
                    None => return,
                },
                Some(ended) = running.tasks.join_next_with_id() => {
                    let id = ended.inspect_err(|error| error!(%error, "a reconciler failed")).map_or_else(|error| error.id(), |(id, ())| id);
                    let Some(key) = running.keys.remove(&id) else { continue };
                    self.wakers.remove(&key);
                    // It may have come back just as its reconciler was leaving.
                    if self.context.has_work_for(&key) {
                        self.start(key, &mut running);
                    }
                }
            }
        }
    }

    fn start(&mut self, key: ClusterKey, running: &mut Running) {
        let waker = self.wakers.entry(key.clone()).or_default().clone();
        let reconciler = Reconciler::new(self.context.clone(), key.clone(), waker);
        let task = running.tasks.spawn(reconciler.run().instrument(info_span!("cluster", name = %key)));
        running.keys.insert(task.id(), key);
    }
}

impl Context {
    pub fn has_work_for(&self, key: &ClusterKey) -> bool {
        self.caches.cluster(key).is_some() || !self.caches.policies(key).is_empty()
    }
}
