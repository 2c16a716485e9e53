//! One source of events on one node, and the way of an event through it.

mod messages;
#[cfg(test)]
mod tests;
mod webhook;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epsilon_control::events::Transport;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

pub use webhook::Refusal;

use crate::backlog::{Backlog, Role};
use crate::event::BadEvent;
use crate::figures::Figures;
use crate::memory::{ID_BYTES, Memory, News};
use crate::rate::Rate;
use crate::rules::{Plan, Removal, Rules};
use crate::{digest, unix_time};

const REMOVALS_AT_ONCE: usize = 8;
const TURNSTILES: usize = 256;
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// The cluster, as a source needs it.
pub trait Cache: Send + Sync {
    fn remove(&self, source: &str, removal: &Removal) -> impl Future<Output = Removed> + Send;
    /// To every other node, without waiting.
    fn tell(&self, source: &str, news: &News);
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Removed {
    /// Or sure to be, if the policy does not wait.
    Wholly,
    /// The policy asks only for the best effort, and that fell short.
    Partly,
    Unconfirmed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Applied,
    Partial,
    Ignored,
    Duplicate,
    Bad(BadEvent),
}

pub struct Source {
    name: String,
    rules: Mutex<Arc<Rules>>,
    /// For the backlog, and as much again for the memory.
    room_bytes: AtomicUsize,
    /// `None` while only other nodes know of the source.
    pub(crate) transport: watch::Sender<Option<Transport>>,
    pub(crate) role: watch::Sender<Role>,
    memory: Mutex<Memory>,
    backlog: Mutex<Backlog>,
    backlog_changed: Notify,
    rate: Mutex<Rate>,
    /// Events with one id go through the same one, so that the second finds the first done.
    turnstiles: [tokio::sync::Mutex<()>; TURNSTILES],
    figures: Mutex<Figures>,
    quiet_until: Mutex<Instant>,
}

/// An event on its way.
struct Arrival {
    plan: Plan,
    ids: Vec<u64>,
    sent_seconds: u64,
    arrived: Instant,
}

impl Source {
    /// It has no rules yet, but can already hear from other nodes.
    pub fn new(name: &str, memory_bytes: usize) -> Self {
        Self {
            name: name.to_owned(),
            rules: Mutex::default(),
            room_bytes: (memory_bytes / 2).into(),
            transport: watch::Sender::default(),
            role: watch::Sender::default(),
            memory: Mutex::default(),
            backlog: Mutex::default(),
            backlog_changed: Notify::new(),
            rate: Mutex::default(),
            turnstiles: std::array::from_fn(|_| Default::default()),
            figures: Mutex::default(),
            quiet_until: Mutex::new(Instant::now()),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_webhook(&self) -> bool {
        matches!(*self.transport.borrow(), Some(Transport::Webhook { .. }))
    }

    pub fn figures(&self) -> Figures {
        self.figures.lock().clone()
    }

    pub fn configure(&self, transport: &Transport, rules: Rules, memory_bytes: usize) {
        *self.rules.lock() = Arc::new(rules);
        self.room_bytes.store(memory_bytes / 2, Relaxed);
        self.transport.send_if_modified(|known| known.replace(transport.clone()).as_ref() != Some(transport));
    }

    pub fn set_role(&self, role: Role) {
        self.role.send_if_modified(|known| std::mem::replace(known, role) != role);
        self.backlog_changed.notify_one();
    }

    pub fn hear(&self, news: &News) {
        self.memory.lock().learn(news, self.room_bytes.load(Relaxed) / ID_BYTES, unix_time().as_secs());
        if let Some(digest) = news.handled.filter(|_| matches!(*self.role.borrow(), Role::Standby(_))) {
            self.backlog.lock().strike_off(digest, Instant::now());
        }
    }

    /// What a node that has heard nothing must be told, in about `max_bytes`.
    pub fn describe(&self, max_bytes: usize) -> Vec<News> {
        self.memory.lock().describe(max_bytes / ID_BYTES)
    }

    fn read(&self, payload: &[u8], sent_seconds: u64, arrived: Instant) -> Arrival {
        let plan = self.rules.lock().plan(payload);
        if let Some(fault) = &plan.fault {
            self.count(|figures| figures.bad += 1);
            self.warn("skipping a bad event", fault);
        }
        let ids = plan.id.iter().map(|id| digest("event", id.as_bytes())).collect();
        Arrival { plan, ids, sent_seconds, arrived }
    }

    /// `None` if some removals were not confirmed. Only those are then left in the plan.
    async fn attempt(&self, cache: &impl Cache, arrival: &mut Arrival) -> Option<Outcome> {
        let _turnstile = match arrival.ids.first() {
            Some(&id) => Some(self.turnstiles[id as usize % TURNSTILES].lock().await),
            None => None,
        };
        if self.has_seen(arrival) {
            // A sender's retry has a later timestamp, and must be remembered for as long as that is good.
            self.remember(cache, arrival);
            self.count(|figures| figures.duplicate += 1);
            return Some(Outcome::Duplicate);
        }
        let remove = async |removal: Removal| (cache.remove(&self.name, &removal).await, removal);
        let removals = stream::iter(std::mem::take(&mut arrival.plan.removals));
        let results: Vec<_> = removals.map(remove).buffer_unordered(REMOVALS_AT_ONCE).collect().await;
        match (results.iter().map(|(removed, _)| *removed).max(), &arrival.plan.fault) {
            (None, Some(fault)) => Some(Outcome::Bad(fault.clone())),
            (None, None) => {
                self.count(|figures| figures.ignored += 1);
                Some(Outcome::Ignored)
            }
            (Some(Removed::Wholly), _) => {
                self.remember(cache, arrival);
                self.count(|figures| {
                    figures.applied += 1;
                    figures.delays.record(arrival.arrived.elapsed());
                });
                Some(Outcome::Applied)
            }
            (Some(worst), _) => {
                self.count(|figures| figures.unconfirmed += 1);
                self.warn("an event's keys may be left", &Refusal::Unconfirmed);
                let left = results.into_iter().filter(|(removed, _)| *removed != Removed::Wholly);
                arrival.plan.removals = left.map(|(_, removal)| removal).collect();
                (worst == Removed::Partly).then_some(Outcome::Partial)
            }
        }
    }

    fn has_seen(&self, arrival: &Arrival) -> bool {
        let (memory, now_seconds) = (self.memory.lock(), unix_time().as_secs());
        arrival.ids.iter().any(|&id| memory.has_seen(id, now_seconds))
    }

    fn remember(&self, cache: &impl Cache, arrival: &Arrival) {
        if !arrival.ids.is_empty() {
            let seen = arrival.ids.iter().map(|&id| (arrival.sent_seconds, id)).collect();
            self.share(cache, News { seen, ..News::default() });
        }
    }

    fn share(&self, cache: &impl Cache, news: News) {
        self.hear(&news);
        cache.tell(&self.name, &news);
    }

    pub(crate) fn count(&self, change: impl FnOnce(&mut Figures)) {
        change(&mut self.figures.lock());
    }

    /// The figures count every case; the log gets a sample.
    pub(crate) fn warn(&self, message: &str, cause: &dyn std::fmt::Display) {
        let (mut quiet_until, now) = (self.quiet_until.lock(), Instant::now());
        if now >= *quiet_until {
            *quiet_until = now + WARNING_INTERVAL;
            tracing::warn!(source = self.name, %cause, "{message}");
        }
    }
}
