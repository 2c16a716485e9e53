//! Carrying an invalidation to every partition that it concerns.
//!
//! It has two rounds. In the first each partition puts up its fence, and answers once its in-sync copies have that too
//! and every L1 has dropped the keys. In the second each says when its sweep has ended, and how much that removed.

use std::sync::Arc;
use std::time::Duration;

use epsilon_commands::{Command, INTERNAL};
use epsilon_control::PartitionId;
use epsilon_control::events::Propagation;
use epsilon_resp::{OwnedRequest, Protocol};
use epsilon_store::{Selector, Sweeping, Target};
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::{Instant, sleep, timeout_at};

use crate::audit::{self, Actor};
use crate::execute::{Job, decode_sweeping};
use crate::node::Node;
use crate::route::Wave;

/// How many invalidations a node sees through at once.
pub const MAX_UNDER_WAY: usize = 1024;
/// An invalidation that some partition has not taken by then is given up, with an error in the log.
const MAX_EFFORT: Duration = Duration::from_secs(600);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// For a sweep, whose length follows the size of the cache and not the order's timeout.
const SWEEP_PATIENCE: Duration = Duration::from_secs(60);

pub struct Order {
    pub selector: Selector,
    pub reason: String,
    pub source: String,
    pub propagation: Propagation,
    pub timeout: Duration,
    /// The answer is to wait until the memory has been reclaimed, and say how many keys went.
    pub wants_count: bool,
    pub actor: Actor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    pub state: State,
    pub count: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Confirmed,
    Partial,
    Queued,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Unconfirmed {
    #[error("TRYAGAIN The invalidation was not confirmed by every copy in time; it is still being tried")]
    Late,
    #[error("TRYAGAIN Too many invalidations are under way; this one was not begun")]
    Refused,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    is_hidden: bool,
    /// Not even a restart could bring a key back.
    is_gone: bool,
    count: Option<u64>,
}

impl State {
    pub fn name(self) -> &'static str {
        ["confirmed", "partial", "queued"][self as usize]
    }
}

/// It goes on in the background after this has returned. Call it on the data thread with the number `worker`.
pub async fn carry_out(node: &Arc<Node>, worker: usize, order: Order) -> Result<Report, Unconfirmed> {
    let asked = Instant::now();
    let (deadline, propagation, wants_count) = (asked + order.timeout, order.propagation, order.wants_count);
    let Ok(Ok(permit)) = timeout_at(deadline, node.invalidations.clone().acquire_owned()).await else {
        node.meters.invalidations.count_refusal();
        audit::record_invalidation(node, &order, "refused", None);
        return Err(Unconfirmed::Refused);
    };
    let (sender, mut progress) = watch::channel(Progress::default());
    tokio::spawn(see_through(node.clone(), worker, order, asked, sender, permit));
    if propagation == Propagation::Eventual && !wants_count {
        return Ok(Report { state: State::Queued, count: None });
    }
    let mut reaches = async |deadline, stage: fn(&Progress) -> bool| {
        timeout_at(deadline, progress.wait_for(stage)).await.is_ok_and(|reached| reached.is_ok())
    };
    let is_confirmed = reaches(deadline, |progress| progress.is_hidden).await
        && (propagation != Propagation::Guaranteed || reaches(deadline + SWEEP_PATIENCE, |it| it.is_gone).await);
    if is_confirmed && wants_count {
        reaches(deadline + SWEEP_PATIENCE, |progress| progress.count.is_some()).await;
    }
    let state = match propagation {
        _ if is_confirmed => State::Confirmed,
        Propagation::Guaranteed => return Err(Unconfirmed::Late),
        Propagation::BestEffort => State::Partial,
        Propagation::Eventual => State::Queued,
    };
    Ok(Report { state, count: progress.borrow().count })
}

async fn see_through(
    node: Arc<Node>,
    worker: usize,
    order: Order,
    asked: Instant,
    progress: watch::Sender<Progress>,
    _permit: OwnedSemaphorePermit,
) {
    let pending = node.meters.invalidations.begin(asked.into_std());
    let effort = if order.propagation == Propagation::BestEffort { order.timeout } else { MAX_EFFORT };
    let (id, mut selector) = (fastrand::u64(1..).to_le_bytes(), Vec::new());
    order.selector.encode(&mut selector);
    let settles: &[u8] = if order.propagation == Propagation::Guaranteed { b"settle" } else { b"" };
    let fence = OwnedRequest::from_args([INTERNAL.fence.name.as_bytes(), &id, &selector, settles]);
    let round = Round { node: &node, worker, command: &INTERNAL.fence, request: fence, until: Instant::now() + effort };
    let Some(answers) = round.run(partitions(&node, &order.selector.target)).await else {
        tracing::error!(source = order.source, "giving up on an invalidation that some partition has not confirmed");
        return audit::record_invalidation(&node, &order, State::Partial.name(), None);
    };
    pending.confirm();
    let sweeping: Vec<_> = answers.iter().filter(|(_, state)| !matches!(state, Sweeping::Done { .. })).collect();
    let is_gone = sweeping.iter().all(|(_, state)| *state != Sweeping::OnDisk);
    let mut count = sweeping.is_empty().then(|| removed(&answers));
    progress.send_replace(Progress { is_hidden: true, is_gone, count });
    if count.is_none() && (!is_gone || order.wants_count || audit::records_invalidations(&node)) {
        let request = OwnedRequest::from_args([INTERNAL.swept.name.as_bytes(), &id]);
        let round = Round { command: &INTERNAL.swept, request, until: Instant::now() + SWEEP_PATIENCE, ..round };
        let swept = round.run(sweeping.iter().map(|(partition, _)| *partition).collect()).await;
        count = swept.map(|swept| removed(&answers) + removed(&swept));
        progress.send_replace(Progress { is_hidden: true, is_gone: is_gone || count.is_some(), count });
    }
    audit::record_invalidation(&node, &order, State::Confirmed.name(), count);
}

struct Round<'a> {
    node: &'a Arc<Node>,
    worker: usize,
    command: &'static Command,
    request: OwnedRequest,
    until: Instant,
}

impl Round<'_> {
    /// Asks again where there was no answer, since neither job does harm by running twice.
    async fn run(&self, mut left: Vec<PartitionId>) -> Option<Vec<(PartitionId, Sweeping)>> {
        let mut answers = Vec::with_capacity(left.len());
        loop {
            let mut wave = Wave::default();
            left.iter()
                .for_each(|&partition| wave.add(Job::new(self.command, self.request.as_request(), 0), partition));
            wave.run(self.node, self.worker, Protocol::Resp2).await;
            let mut replies = wave.replies().map(decode_sweeping);
            left.retain(|&partition| replies.next().flatten().map(|state| answers.push((partition, state))).is_none());
            if left.is_empty() {
                return Some(answers);
            } else if Instant::now() + RETRY_PAUSE >= self.until {
                return None;
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}

/// Those of one shard stand together, so that its lock is taken once.
fn partitions(node: &Node, target: &Target) -> Vec<PartitionId> {
    let has_hash_tag = |prefix: &[u8]| {
        let after = prefix.iter().position(|&byte| byte == b'{').map(|open| &prefix[open + 1..]);
        after.is_some_and(|after| after.iter().position(|&byte| byte == b'}') > Some(0))
    };
    let mut partitions: Vec<_> = match target {
        Target::Key(key) => vec![node.layout.partitioning.of_key(key)],
        Target::Prefix(prefix) if has_hash_tag(prefix) => vec![node.layout.partitioning.of_key(prefix)],
        _ => (0..node.layout.partitioning.count()).collect(),
    };
    partitions.sort_by_key(|&partition| node.layout.store_of(partition));
    partitions
}

fn removed(answers: &[(PartitionId, Sweeping)]) -> u64 {
    answers.iter().map(|(_, state)| if let Sweeping::Done { removed } = state { *removed } else { 0 }).sum()
}
