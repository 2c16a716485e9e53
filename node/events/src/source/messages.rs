//! Events that this node reads from a broker.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout_at};

use super::{Cache, Refusal, Source};
use crate::backlog::{Published, Role};
use crate::broker::Backoff;
use crate::event::MAX_EVENT_BYTES;
use crate::memory::{News, Position};
use crate::unix_time;

const LONGEST_RETRY: Duration = Duration::from_secs(300);

impl Source {
    /// Waits for the event's turn, and tries until its keys are gone.
    pub(crate) async fn take_message(&self, cache: &impl Cache, payload: &[u8], arrived: Instant) {
        self.count(|figures| figures.received += 1);
        let (mut arrival, mut backoff) = (self.read(payload, unix_time().as_secs(), arrived), Backoff::default());
        if !arrival.plan.removals.is_empty() && !self.has_seen(&arrival) {
            let now = Instant::now();
            let turn = self.rate.lock().take_turn(now);
            if turn > now {
                sleep_until(turn).await;
            }
        }
        while self.attempt(cache, &mut arrival).await.is_none() {
            // No sender is waiting, and the cache goes on with each attempt, so hasty ones would only pile up.
            for removal in &mut arrival.plan.removals {
                removal.timeout = (4 * removal.timeout).min(LONGEST_RETRY).max(removal.timeout);
            }
            backoff.pause().await;
        }
    }

    pub(crate) fn offset(&self, topic: &str, partition: i32) -> Option<i64> {
        self.memory.lock().position(topic, partition).map(|position| position.offset)
    }

    pub(crate) fn set_offset(&self, cache: &impl Cache, topic: &str, partition: i32, offset: i64) {
        let after = self.memory.lock().position(topic, partition).map_or(0, |position| position.version + 1);
        let version = after.max(unix_time().as_micros() as u64);
        let positions = vec![Position { topic: topic.to_owned(), partition, offset, version }];
        self.share(cache, News { positions, ..News::default() });
    }

    /// For a message that its broker will not send again.
    pub(crate) fn hold(&self, payload: &[u8]) {
        // This much shows that it is too large.
        let payload = &payload[..payload.len().min(MAX_EVENT_BYTES + 1)];
        let role = *self.role.borrow();
        if !self.backlog.lock().push(payload, role, self.room_bytes.load(Relaxed), Instant::now()) {
            self.note_overflow();
        }
        self.backlog_changed.notify_one();
    }

    pub(crate) fn note_overflow(&self) {
        if *self.role.borrow() == Role::Leader {
            self.count(|figures| figures.overflowed += 1);
            self.warn("losing events that there is no room to hold", &Refusal::TooFast);
        }
    }

    /// Waits until this node is to act on a message that it holds.
    pub(crate) async fn next_held(&self) -> Published {
        loop {
            let role = *self.role.borrow();
            let due = {
                let mut backlog = self.backlog.lock();
                let due = backlog.due(role);
                if let Some(published) = due.filter(|&due| due <= Instant::now()).and_then(|_| backlog.remove(0)) {
                    return published;
                }
                due
            };
            match due {
                Some(due) => _ = timeout_at(due, self.backlog_changed.notified()).await,
                None => self.backlog_changed.notified().await,
            }
        }
    }
}
