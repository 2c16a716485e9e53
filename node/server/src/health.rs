//! How the node is doing, and what it gives up as errors rise.
//!
//! Errors are [recorded](Health::record) where they happen. Once a second the `ladder` turns them into a [`Step`],
//! which the rest of the node reads. `report` is what a person is told.

mod ladder;
mod report;

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

pub use ladder::Step;
use ladder::{Ladder, Tally};
pub use report::{register_metrics, report};

use crate::clock;
use crate::node::Node;

const TICK: Duration = Duration::from_secs(1);
const TICKS_PER_MINUTE: u64 = 60;
const MINUTES_KEPT: usize = 60;
const MAX_RECENT_ERRORS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Category {
    /// A key's owner failed or could not be reached, or this node is cut off.
    Cluster,
    /// This node leads the key, and could not get to the request in time.
    Stall,
    /// The replicas did not confirm in time.
    Replication,
    Disk,
    Origin,
    /// A write found no room.
    Memory,
    /// A client was past a limit, or broke the protocol.
    Client,
    /// A failed login, or a request that the user may not make.
    Access,
}

#[derive(Default)]
pub struct Health {
    step: AtomicU8,
    asks_relief: AtomicBool,
    /// Requests that other nodes have sent here.
    pub forwarded_requests: AtomicU64,
    errors: [AtomicU64; Category::ALL.len()],
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    ladder: Ladder,
    /// The latest last.
    recent: VecDeque<RecentError>,
    /// One for each minute, the oldest first.
    history: VecDeque<Totals>,
}

#[derive(Clone, Serialize)]
struct RecentError {
    /// Of the last one.
    time: String,
    category: &'static str,
    message: String,
    count: u64,
}

/// Since the start of the process.
#[derive(Clone, Copy, Default)]
struct Totals {
    tally: Tally,
    hits: u64,
    misses: u64,
}

impl Category {
    const ALL: [Self; 8] = [
        Self::Cluster,
        Self::Stall,
        Self::Replication,
        Self::Disk,
        Self::Origin,
        Self::Memory,
        Self::Client,
        Self::Access,
    ];
    /// What another primary would not suffer from.
    const OWN: &[Self] = &[Self::Stall, Self::Replication, Self::Disk];
    /// What moves the node up the ladder. A bad request or a failing origin is not the node's trouble.
    const FAULTS: &[Self] = &[Self::Cluster, Self::Stall, Self::Replication, Self::Disk];

    fn name(self) -> &'static str {
        ["cluster", "stall", "replication", "disk", "origin", "memory", "client", "access"][self as usize]
    }
}

impl Health {
    #[inline]
    pub fn is_at(&self, step: Step) -> bool {
        self.step.load(Relaxed) >= step as u8
    }

    pub fn asks_relief(&self) -> bool {
        self.asks_relief.load(Relaxed)
    }

    /// `message` must hold no key, value or secret.
    #[cold]
    pub fn record(&self, category: Category, count: usize, message: impl Display) {
        if count == 0 {
            return;
        }
        self.errors[category as usize].fetch_add(count as u64, Relaxed);
        let (category, message, time) = (category.name(), message.to_string(), clock::timestamp());
        let recent = &mut self.state.lock().recent;
        let same = recent.iter().position(|known| known.category == category && known.message == message);
        let earlier = same.and_then(|at| recent.remove(at)).map_or(0, |known| known.count);
        if recent.len() == MAX_RECENT_ERRORS {
            // The oldest of the commonest kind goes, so that one noisy client cannot push out what matters.
            let kin = |error: &RecentError| recent.iter().filter(|other| other.category == error.category).count();
            let oldest = (0..recent.len()).rev().max_by_key(|&at| kin(&recent[at]));
            recent.remove(oldest.unwrap_or(0));
        }
        recent.push_back(RecentError { time, category, message, count: earlier + count as u64 });
    }
}

pub async fn watch(node: Arc<Node>) {
    let (health, mut before) = (&node.health, Tally::default());
    health.state.lock().history.push_back(Totals::default());
    for tick in 1.. {
        tokio::time::sleep(TICK).await;
        let (now, totals) = (tally(&node), (tick % TICKS_PER_MINUTE == 0).then(|| totals(&node)));
        let (step, asks_relief, error_percent) = {
            let State { ladder, history, .. } = &mut *health.state.lock();
            history.extend(totals);
            history.drain(..history.len().saturating_sub(MINUTES_KEPT));
            ladder.advance(now.since(std::mem::replace(&mut before, now)));
            (ladder.step(), ladder.asks_relief(), ladder.lately().percent(Category::FAULTS))
        };
        health.asks_relief.store(asks_relief, Relaxed);
        match health.step.swap(step as u8, Relaxed) {
            earlier if earlier < step as u8 => tracing::warn!(step = step.name(), error_percent, "errors are rising"),
            earlier if earlier > step as u8 => tracing::info!(step = step.name(), error_percent, "errors have fallen"),
            _ => {}
        }
    }
}

fn tally(node: &Node) -> Tally {
    let requests = node.clients.total_commands() + node.health.forwarded_requests.load(Relaxed);
    Tally { requests, errors: node.health.errors.each_ref().map(|count| count.load(Relaxed)) }
}

fn totals(node: &Node) -> Totals {
    let policies = node.usage().policies.into_values();
    let (hits, misses) = policies.fold((0, 0), |(hits, misses), policy| (hits + policy.hits, misses + policy.misses));
    Totals { tally: tally(node), hits, misses }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recent_errors_are_merged_and_bounded_and_noise_spares_the_rare_one() {
        let health = Health::default();
        (0..2).for_each(|_| health.record(Category::Disk, 3, "a checksum is wrong"));
        (0..1000).for_each(|number| health.record(Category::Client, 1, number));
        let recent = &health.state.lock().recent;
        assert_eq!((recent.len(), recent[0].category, recent[0].count), (MAX_RECENT_ERRORS, "disk", 6));
        assert_eq!((&*recent[1].message, &*recent[31].message), ("969", "999"));
    }
}
