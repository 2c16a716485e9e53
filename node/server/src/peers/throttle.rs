//! The pace of a node's full copies. They go in small, even slices, so that no request waits behind a burst, and to
//! each peer in turn, so that none takes the whole rate of several senders.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use epsilon_control::NodeId;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Cluster;
use crate::workers::Alarm;

/// Unused allowance piles up to this, so that a busy thread with long turns still keeps the rate.
const SAVED_BYTES: f64 = (128 << 10) as f64;
/// A high rate saves what a timer may be late by, and a low one no more than a tenth of a second.
const SAVED_SECONDS: RangeInclusive<f64> = 0.004..=0.1;
/// The rate may be raised meanwhile.
const MAX_PAUSE: Duration = Duration::from_millis(100);
/// How long a waiter has to take its turn before the next is woken. Its peer may be frozen, or have no room.
const TURN: Duration = Duration::from_millis(1);

pub struct Throttle {
    allowance: Mutex<Allowance>,
    queue: Mutex<VecDeque<Waiter>>,
    enqueued: Notify,
    spent: Notify,
}

/// A shard with a copy for a peer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Waiter {
    pub peer: NodeId,
    pub shard: usize,
}

struct Allowance {
    /// Below zero after a slice that was larger than what was left.
    bytes: f64,
    at: Instant,
}

/// Wakes the sessions that wait for the throttle, one for each time that there is allowance again.
pub async fn pace_copies(cluster: Arc<Cluster>) {
    let node = &cluster.node;
    let wake = |Waiter { peer, shard }| node.peers.get(peer).into_iter().for_each(|peer| peer.wake_session(1 << shard));
    cluster.throttle.pace(|| node.configuration.load().settings.copy_bytes_per_second, wake).await;
}

impl Throttle {
    pub fn new(now: Instant) -> Self {
        Self {
            allowance: Mutex::new(Allowance { bytes: 0.0, at: now }),
            queue: Mutex::default(),
            enqueued: Notify::new(),
            spent: Notify::new(),
        }
    }

    /// A slice may begin while this is above zero.
    pub fn allowance_bytes(&self, bytes_per_second: u64, now: Instant) -> i64 {
        let (mut allowance, rate) = (self.allowance.lock(), bytes_per_second.max(1) as f64);
        let earned_bytes = rate * now.saturating_duration_since(allowance.at).as_secs_f64();
        let max_bytes = SAVED_BYTES.clamp(rate * SAVED_SECONDS.start(), rate * SAVED_SECONDS.end());
        allowance.bytes = (allowance.bytes + earned_bytes).min(max_bytes);
        allowance.at = allowance.at.max(now);
        allowance.bytes.ceil() as i64
    }

    pub fn spend(&self, bytes: i64) {
        self.allowance.lock().bytes -= bytes as f64;
        self.spent.notify_waiters();
    }

    /// One that is in the queue already keeps its place.
    pub fn enqueue(&self, waiter: Waiter) {
        let mut queue = self.queue.lock();
        if !queue.contains(&waiter) {
            queue.push_back(waiter);
            self.enqueued.notify_one();
        }
    }

    async fn pace(&self, bytes_per_second: impl Fn() -> u64, mut wake: impl FnMut(Waiter)) {
        let mut alarm = Alarm::default();
        loop {
            while let Some(pause) = self.pause(bytes_per_second(), Instant::now()) {
                alarm.sleep(pause.min(MAX_PAUSE)).await;
            }
            let Some(waiter) = self.queue.lock().pop_front() else {
                self.enqueued.notified().await;
                continue;
            };
            let spent = self.spent.notified();
            wake(waiter);
            _ = tokio::time::timeout(TURN, spent).await;
        }
    }

    /// How long it is until there is allowance again, unless there is some now.
    fn pause(&self, bytes_per_second: u64, now: Instant) -> Option<Duration> {
        let lacking_bytes = 1 - self.allowance_bytes(bytes_per_second, now);
        (lacking_bytes > 0).then(|| Duration::from_secs_f64(lacking_bytes as f64 / bytes_per_second.max(1) as f64))
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;

    const RATE: u64 = 10_000_000;
    const SLICE_BYTES: i64 = 32_000;

    #[test]
    fn slices_come_one_at_a_time_and_add_up_to_the_rate() {
        let start = Instant::now();
        let (throttle, mut slices) = (Throttle::new(start), 0);
        for now in (1..=1000).map(|ms| start + Duration::from_millis(ms)) {
            if throttle.allowance_bytes(RATE, now) > 0 {
                throttle.spend(SLICE_BYTES);
                assert!(throttle.pause(RATE, now).is_some());
                slices += 1;
            }
        }
        assert_eq!(slices, RATE as i64 / SLICE_BYTES + 1);
    }

    #[test]
    fn a_rest_saves_up_little_and_a_higher_rate_pays_a_debt_sooner() {
        let start = Instant::now();
        let (throttle, later) = (Throttle::new(start), start + Duration::from_secs(60));
        assert_eq!(throttle.allowance_bytes(RATE, later), 128 << 10);
        throttle.spend((128 << 10) - 8000);
        assert_eq!(throttle.pause(RATE, later), None);
        throttle.spend(SLICE_BYTES);
        assert_eq!(throttle.pause(1000, later), Some(Duration::from_millis(24_001)));
        assert!(throttle.allowance_bytes(RATE, later + Duration::from_millis(3)) > 0);
    }

    #[tokio::test]
    async fn waiters_take_turns_and_one_that_lets_its_turn_pass_holds_nobody_up() {
        let (throttle, (sender, mut woken)) = (Throttle::new(Instant::now()), mpsc::unbounded_channel());
        let waiter = |ordinal| Waiter { peer: NodeId { ordinal, incarnation: 1 }, shard: 0 };
        [0, 1, 0, 2].map(waiter).into_iter().for_each(|waiter| throttle.enqueue(waiter));
        let sessions = async {
            let mut turns = Vec::new();
            while turns.len() < 7 {
                let waiter: Waiter = woken.recv().await.unwrap();
                assert!(throttle.allowance_bytes(RATE, Instant::now()) > 0);
                turns.push(waiter.peer.ordinal);
                if waiter.peer.ordinal != 1 {
                    throttle.spend(SLICE_BYTES);
                    throttle.enqueue(waiter);
                }
            }
            turns
        };
        tokio::select! {
            turns = sessions => assert_eq!(turns, [0, 1, 2, 0, 2, 0, 2]),
            () = throttle.pace(|| RATE, |waiter| sender.send(waiter).unwrap()) => unreachable!(),
        }
    }
}
