//! The jobs of one connection that could not be finished at once, and the rounds that finish them.
//!
//! In each round every unfinished job goes to the node that leads its keys, one bundle to a node. Jobs on one partition
//! always travel together and in order, which keeps a pipeline's order for every key. A job that did not run is tried
//! again in the next round. A write that may have run is never sent again. `patience` says how long that goes on.

mod patience;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use epsilon_commands::{Command, Spread, lookup};
use epsilon_control::{NodeId, PartitionId};
use epsilon_replication::Access;
use epsilon_resp::{OwnedRequest, Protocol, Reply};
use epsilon_store::Place;
use tokio::time::{Instant, timeout_at};

use super::Link;
use super::spread::{self, Arguments};
use crate::bus::Ordinal;
use crate::execute::{Answer, Answers, Asker, Bundle, CROSS_NODE_ERROR, Executor, Job, PartitionSet};
use crate::health::Category;
use crate::hot_keys::Fill;
use crate::node::Node;

const UNKNOWN_ERROR: &str =
    "TRYAGAIN The key's node failed, or its disk or replicas were too slow; the command may or may not have run";

#[derive(Default)]
pub struct Wave<'a> {
    pending: Vec<Pending<'a>>,
    gaps: Vec<Gap>,
    places: Vec<Place>,
    busy: PartitionSet,
    /// The part of `busy` that some job writes to.
    written: PartitionSet,
    /// The replies of the finished jobs, in no order, among the rest of the answers that they came in.
    replies: Reply,
    /// Where another node said that a partition has gone.
    hints: HashMap<PartitionId, NodeId>,
    /// The reads that are to fill L1. Each is followed by a `PTTL` of its key.
    fills: Vec<(usize, Fill)>,
    /// The error that its reads were given, once it had gathered too much.
    overflow: Option<String>,
}

struct Pending<'a> {
    command: &'static Command,
    arguments: Arguments<'a>,
    database: u8,
    partition: Option<PartitionId>,
    asker: Asker,
    places: Range<usize>,
    reply: Option<Range<usize>>,
}

/// Where in the connection's output one reply is missing, and the jobs that make it.
struct Gap {
    offset: usize,
    jobs: Range<usize>,
    spread: Option<Spread>,
}

/// The jobs that go to one node in this round.
struct Dispatch {
    node: NodeId,
    jobs: Vec<usize>,
}

impl<'a> Wave<'a> {
    #[inline]
    pub fn len(&self) -> usize {
        self.pending.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// Whether a job on these places would overtake one that is waiting here.
    #[inline]
    pub fn blocks(&self, job: &Job<'_>, places: &[Place]) -> bool {
        self.busy.meets(job, places)
    }

    /// Whether a read of these places might miss a write that is waiting here.
    pub fn writes_to(&self, job: &Job<'_>, places: &[Place]) -> bool {
        self.written.meets(job, places)
    }

    /// Takes a job whose reply belongs at `offset` of the output.
    pub fn defer(&mut self, job: Job<'a>, places: &[Place], offset: usize) {
        let first = self.pending.len();
        let spread = job.command.spread.filter(|_| places.iter().any(|place| place.partition != places[0].partition));
        if spread.is_some() {
            for (request, place) in spread::split(job).zip(places) {
                self.push(job, Arguments::Owned(request), std::slice::from_ref(place));
            }
        } else {
            self.push(job, Arguments::Borrowed(job.request), places);
        }
        self.gaps.push(Gap { offset, jobs: first..self.pending.len(), spread });
    }

    /// Takes a `GET` whose reply is also to become `reader`'s copy in L1.
    pub fn defer_filling(&mut self, mut job: Job<'a>, place: Place, offset: usize, reader: Ordinal, fill: Fill) {
        job.asker.reader = Some(reader);
        self.fills.push((self.pending.len(), fill));
        self.defer(job, &[place], offset);
        let request = OwnedRequest::from_args([b"pttl", job.request.arg(1)]);
        let command = lookup(b"pttl").expect("PTTL is a command");
        self.push(Job::new(command, job.request, job.database), Arguments::Owned(request), &[place]);
    }

    /// Takes a job for a whole partition. Its reply is among [`replies`](Self::replies).
    pub fn add(&mut self, job: Job<'a>, partition: PartitionId) {
        let job = Job { partition: Some(partition), ..job };
        self.push(job, Arguments::Borrowed(job.request), &[Place::start_of(partition)]);
    }

    /// Takes a job that is not to be split. Its reply is among [`replies`](Self::replies).
    pub fn add_whole(&mut self, job: Job<'a>, places: &[Place]) {
        self.push(job, Arguments::Borrowed(job.request), places);
    }

    /// Of all jobs, in order, once the wave has been run.
    pub fn replies(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        self.replies_of(0..self.pending.len())
    }

    /// The error of the reads that there was no room for, unless the wave was for one request alone.
    #[inline]
    pub fn crowding_error(&self) -> Option<&str> {
        self.overflow.as_deref().filter(|_| self.gaps.len() > 1)
    }

    /// Writes one reply for all jobs.
    pub fn join(&self, spread: Spread, reply: &mut Reply) {
        spread::join(spread, self.replies(), reply);
    }

    /// Puts the deferred replies in their places.
    pub fn fill_gaps(&self, output: &mut Reply) {
        let Some(first) = self.gaps.first() else { return };
        let tail = output.bytes.split_off(first.offset);
        let mut copied = 0;
        for gap in &self.gaps {
            output.bytes.extend_from_slice(&tail[copied..gap.offset - first.offset]);
            copied = gap.offset - first.offset;
            let replies = self.replies_of(gap.jobs.clone());
            match gap.spread {
                Some(spread) => spread::join(spread, replies, output),
                None => replies.for_each(|reply| output.bytes.extend_from_slice(reply)),
            }
        }
        output.bytes.extend_from_slice(&tail[copied..]);
    }

    /// Gives every job a reply, if need be an error.
    pub async fn run(&mut self, node: &Arc<Node>, worker: usize, protocol: Protocol) {
        self.run_rounds(node, worker, protocol).await;
        if node.hot_keys.is_in_use() {
            self.update_hot_keys(node);
        }
    }

    /// A client reads its own writes, so it is not answered before L1 has forgotten what they changed. The owner's word
    /// of that may come later than its reply.
    fn update_hot_keys(&self, node: &Node) {
        let reply = |index: usize| self.replies_of(index..index + 1).next().unwrap_or_default();
        for &(index, fill) in &self.fills {
            let key = self.pending[index].job().request.arg(1);
            node.hot_keys.fill(fill, key, reply(index), spread::integer_reply(reply(index + 1)));
        }
        for job in self.pending.iter().map(Pending::job).filter(Job::writes) {
            let steps = if job.is_transaction() { job.steps(node.layout).unwrap_or_default() } else { vec![job] };
            for step in steps.iter().filter(|step| step.writes()) {
                if matches!(step.command.name, "flushdb" | "flushall") {
                    node.hot_keys.clear();
                }
                step.command.key_positions(step.request).for_each(|at| node.hot_keys.forget(step.request.arg(at)));
            }
        }
    }

    async fn round(&mut self, node: &Arc<Node>, worker: usize, protocol: Protocol, patience: Duration) {
        let (mut remote, mut local) = (Vec::new(), None);
        for dispatch in self.route(node) {
            if dispatch.node == node.id {
                local = Some((self.run_here(node, &dispatch.jobs, protocol), dispatch.jobs));
            } else if let Some(peer) = node.peers.responsive(dispatch.node) {
                let jobs = dispatch.jobs.iter().map(|&index| self.pending[index].job());
                remote.extend(Link::send(node, &peer, worker, protocol, jobs).map(|answers| (answers, dispatch.jobs)));
            }
        }
        // A peer waits for its own replicas and origins for as long as this node would, and then needs time to say so.
        let longest_load = node.configuration.load().longest_load.unwrap_or_default();
        let deadline = Instant::now() + patience.max(longest_load) + patience / 4;
        if let Some((mut bundle, jobs)) = local {
            bundle.confirm(node, patience).await;
            self.take_answers(&jobs, bundle.into_answers());
        }
        for (answers, jobs) in remote {
            let answers = timeout_at(deadline, answers).await.ok().and_then(Result::ok).unwrap_or_default();
            let failures = self.take_answers(&jobs, answers);
            if failures > 0 {
                node.health.record(
                    Category::Cluster,
                    self.requests_among(failures),
                    "a key's node left a request in doubt",
                );
            }
        }
    }

    fn route(&mut self, node: &Node) -> Vec<Dispatch> {
        let mut executor = Executor::new(node);
        let mut dispatches = Vec::<Dispatch>::new();
        // Looked up once a round, so that a map which arrives meanwhile cannot part a partition's jobs.
        let mut chosen = vec![u16::MAX; node.layout.partitioning.count().into()];
        for index in 0..self.pending.len() {
            if self.pending[index].reply.is_some() {
                continue;
            }
            if self.pending[index].places.is_empty() {
                let choice = Dispatch::position(&mut dispatches, node.id);
                dispatches[choice].jobs.push(index);
                continue;
            }
            let mut choose = |place: &Place| {
                let choice = &mut chosen[usize::from(place.partition)];
                if *choice == u16::MAX {
                    let hint = if self.hints.is_empty() { None } else { self.hints.get(&place.partition).copied() };
                    let leader = hint.unwrap_or_else(|| match executor.access(place.partition) {
                        Access::Elsewhere(leader) => leader,
                        Access::Lead | Access::Hold => node.id,
                    });
                    *choice = Dispatch::position(&mut dispatches, leader) as u16;
                }
                usize::from(*choice)
            };
            let mut choices = self.places[self.pending[index].places.clone()].iter().map(&mut choose);
            match choices.next().filter(|&first| choices.all(|choice| choice == first)) {
                Some(choice) => dispatches[choice].jobs.push(index),
                None => self.fail(index, CROSS_NODE_ERROR),
            }
        }
        dispatches.retain(|dispatch| !dispatch.jobs.is_empty());
        dispatches
    }

    fn run_here(&self, node: &Node, jobs: &[usize], protocol: Protocol) -> Bundle {
        let (mut executor, mut bundle) = (Executor::new(node), Bundle::new(Vec::new(), protocol));
        for pending in jobs.iter().map(|&index| &self.pending[index]) {
            bundle.run(&mut executor, &pending.job(), &self.places[pending.places.clone()]);
        }
        bundle
    }

    /// Returns how many jobs have failed for being in doubt.
    fn take_answers(&mut self, jobs: &[usize], mut answers: Vec<u8>) -> usize {
        let (start, mut doubtful) = (self.replies.bytes.len(), Vec::new());
        if start == 0 {
            self.replies.bytes = answers
        } else {
            self.replies.bytes.append(&mut answers)
        }
        let (mut answers, mut end) = (Answers(&self.replies.bytes[start..]), start);
        for &index in jobs {
            match answers.next().unwrap_or(Answer::Unknown) {
                Answer::Done(reply) => {
                    end = self.replies.bytes.len() - answers.0.len();
                    self.pending[index].reply = Some(end - reply.len()..end);
                }
                Answer::Hold => {}
                Answer::Moved(leader) => {
                    let places = &self.places[self.pending[index].places.clone()];
                    self.hints.extend(places.iter().map(|place| (place.partition, leader)));
                }
                Answer::Unknown => doubtful.push(index),
            }
        }
        self.replies.bytes.truncate(end);
        if doubtful.is_empty() {
            return 0;
        }
        // A read can be asked again, unless it might then see a write that came after it.
        let (mut written_later, mut failures) = (PartitionSet::default(), 0);
        for &index in jobs.iter().rev() {
            let (pending, in_doubt) = (&self.pending[index], doubtful.binary_search(&index).is_ok());
            let (places, writes) = (&self.places[pending.places.clone()], pending.job().writes());
            let overtaken = written_later.meets(&pending.job(), places);
            if writes && (in_doubt || pending.reply.is_some()) {
                written_later.insert(&pending.job(), places);
            }
            if in_doubt && (writes || overtaken) {
                self.fail(index, UNKNOWN_ERROR);
                failures += 1;
            }
        }
        failures
    }

    fn push(&mut self, job: Job<'_>, arguments: Arguments<'a>, places: &[Place]) {
        let Job { command, database, partition, asker, .. } = job;
        if self.pending.is_empty() {
            self.pending.reserve(32);
            self.places.reserve(32);
            self.gaps.reserve(32);
        }
        self.busy.insert(&job, places);
        if job.writes() {
            self.written.insert(&job, places);
        }
        self.places.extend_from_slice(places);
        let places = self.places.len() - places.len()..self.places.len();
        self.pending.push(Pending { command, arguments, database, partition, asker, places, reply: None });
    }

    fn finish(&mut self, index: usize, write: impl FnOnce(&mut Reply)) {
        let start = self.replies.bytes.len();
        write(&mut self.replies);
        self.pending[index].reply = Some(start..self.replies.bytes.len());
    }

    fn fail(&mut self, index: usize, error: &str) {
        self.finish(index, |replies| replies.error(error));
    }

    fn unfinished(&self) -> impl Iterator<Item = usize> {
        (0..self.pending.len()).filter(|&index| self.pending[index].reply.is_none())
    }

    fn replies_of(&self, jobs: Range<usize>) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        self.pending[jobs].iter().map(|pending| &self.replies.bytes[pending.reply.clone().unwrap_or_default()])
    }
}

impl Dispatch {
    fn position(dispatches: &mut Vec<Self>, node: NodeId) -> usize {
        dispatches.iter().position(|known| known.node == node).unwrap_or_else(|| {
            dispatches.push(Self { node, jobs: Vec::with_capacity(16) });
            dispatches.len() - 1
        })
    }
}

impl Pending<'_> {
    #[inline]
    fn job(&self) -> Job<'_> {
        let request = self.arguments.request();
        Job { command: self.command, request, database: self.database, partition: self.partition, asker: self.asker }
    }
}
