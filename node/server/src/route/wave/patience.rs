//! How long a wave goes on with jobs that have not run, and what becomes of them in the end.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epsilon_commands::CommandError;
use epsilon_replication::Access;
use epsilon_resp::Protocol;
use futures::StreamExt;
use tokio::time::{Instant, sleep};

use super::Wave;
use crate::bus::Message;
use crate::execute::{Executor, Job};
use crate::health::{Category, Step};
use crate::memory::{self, Source};
use crate::node::Node;
use crate::route::pass_through;

const MAX_PAUSE: Duration = Duration::from_millis(16);
/// Nodes that name each other as the leader are followed this often before a pause.
const MAX_REDIRECTS: u32 = 2;
/// A wave that has gathered no more than this goes on, however much the others have.
const SMALL_REPLIES_BYTES: usize = 2 << 20;
/// All waves together may gather so many times what one may.
const LARGE_WAVES: usize = 4;
/// Longer than a read from the disk or a hand-off holds a job.
const PASS_AFTER: Duration = Duration::from_millis(100);
const PASSING_AT_ONCE: usize = 16;
const NOT_RUN_ERROR: &str = "TRYAGAIN No node could serve the key in time; the command did not run";

/// One wave's part of what all have gathered.
struct Gathered<'n> {
    total_bytes: &'n AtomicUsize,
    bytes: usize,
}

impl Wave<'_> {
    pub(super) async fn run_rounds(&mut self, node: &Arc<Node>, worker: usize, protocol: Protocol) {
        let patience = node.configuration.load().hold_time();
        let began = Instant::now();
        let mut deadline = began + patience;
        let (mut pause, mut redirects, mut left) = (Duration::from_millis(1), 0, self.pending.len());
        let mut gathered = Gathered { total_bytes: &node.clients.gathered_bytes, bytes: 0 };
        loop {
            let hints_before = self.hints.len();
            self.round(node, worker, protocol, patience).await;
            let left_before = std::mem::replace(&mut left, self.unfinished().count());
            if left == 0 {
                return;
            }
            let max_bytes = node.max_reply_bytes();
            if self.replies.bytes.len() > node.reply_room_bytes() {
                node.make_reply_room(self.replies.bytes.len());
            }
            let is_crowded = gathered.raise_to(self.replies.bytes.len()) > LARGE_WAVES * max_bytes;
            if gathered.bytes > if is_crowded { SMALL_REPLIES_BYTES } else { max_bytes } {
                // Only reads, so that no write is lost for the size of what came before it.
                let error = CommandError::ReplyTooLarge { max_bytes }.to_string();
                self.fail_unfinished(&error, |job| !job.writes());
                self.overflow = Some(error);
            } else if node.health.is_at(Step::PassingThrough) && left == left_before && began.elapsed() > PASS_AFTER {
                Box::pin(self.pass_through(node, protocol, max_bytes)).await;
            }
            if left < left_before || self.unfinished().next().is_none() {
                deadline = deadline.max(Instant::now() + patience / 4);
                memory::admit(node, Source::Client).await;
                tokio::task::yield_now().await;
            } else if Instant::now() >= deadline {
                break;
            } else if self.hints.len() > hints_before && redirects < MAX_REDIRECTS {
                redirects += 1;
            } else {
                sleep(pause).await;
                (pause, redirects) = ((2 * pause).min(MAX_PAUSE), 0);
                self.hints.clear();
            }
        }
        self.record_unserved(node, self.unfinished().next(), left, "no node could serve a key in time");
        self.fail_unfinished(NOT_RUN_ERROR, |_| true);
    }

    /// They still count as errors, which keeps the node at this step for as long as the cache fails them.
    async fn pass_through(&mut self, node: &Node, protocol: Protocol, max_bytes: usize) {
        let mut reads = Vec::new();
        for index in self.unfinished() {
            let (job, places) = (self.pending[index].job(), &self.places[self.pending[index].places.clone()]);
            if let Some(sources) = pass_through::sources(node, &job).filter(|_| !self.writes_to(&job, places)) {
                reads.push(async move { (index, pass_through::read(node, job, sources, protocol).await) });
            }
        }
        let (mut reads, mut replies, mut bytes) = (futures::stream::iter(reads).buffered(PASSING_AT_ONCE), vec![], 0);
        while let Some((index, reply)) = reads.next().await.filter(|_| bytes <= max_bytes) {
            bytes += reply.len();
            replies.push((index, reply));
        }
        drop(reads);
        let first = replies.first().map(|&(index, _)| index);
        self.record_unserved(node, first, replies.len(), "a read was passed straight to its origin");
        for (index, mut reply) in replies {
            self.finish(index, |replies| replies.bytes.append(&mut reply));
        }
    }

    /// The first job stands for all.
    fn record_unserved(&self, node: &Node, first: Option<usize>, count: usize, message: &str) {
        let place = first.and_then(|index| self.places[self.pending[index].places.clone()].first());
        let access = place.map(|place| Executor::new(node).access(place.partition));
        if let Some(Access::Elsewhere(leader)) = access
            && node.peers.responsive(leader).is_some()
        {
            node.bus.send(leader.ordinal, &Message::Stalled { jobs: count as u64 });
        }
        let is_own = access == Some(Access::Lead) && node.peers.leases().1;
        node.health.record(
            if is_own { Category::Stall } else { Category::Cluster },
            self.requests_among(count),
            message,
        );
    }

    /// A request may have been split into many jobs.
    pub(super) fn requests_among(&self, jobs: usize) -> usize {
        jobs.min(self.gaps.len().max(1))
    }

    fn fail_unfinished(&mut self, error: &str, is_meant: fn(&Job<'_>) -> bool) {
        let jobs: Vec<_> = self.unfinished().filter(|&index| is_meant(&self.pending[index].job())).collect();
        jobs.into_iter().for_each(|index| self.fail(index, error));
    }
}

impl Gathered<'_> {
    /// Returns the new total.
    fn raise_to(&mut self, bytes: usize) -> usize {
        let more_bytes = bytes - std::mem::replace(&mut self.bytes, bytes);
        self.total_bytes.fetch_add(more_bytes, Relaxed) + more_bytes
    }
}

impl Drop for Gathered<'_> {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.total_bytes.fetch_sub(self.bytes, Relaxed);
        }
    }
}
