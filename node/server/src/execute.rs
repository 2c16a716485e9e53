//! Running a request on this node, if this node leads its keys. Nothing here waits.
//!
//! An [`Executor`] takes the locks, checks the role, the lease and the memory, and runs the command against a
//! `keyspace`. `partition` has the commands that address a whole partition. A `bundle` is a run of jobs that some
//! connection, on this node or another, could not finish at once. A `transaction` and a `script` run
//! several commands under one set of locks. `admission` finds the memory for a write, and `changes` announces it.
//! `read_through` and `cache` may leave a `gap` in a reply, and a `fence` invalidates a partition's keys. A large value
//! may leave by the `outlet`.

mod admission;
mod bundle;
mod cache;
mod changes;
mod fence;
mod gap;
mod job;
mod keyspace;
mod locks;
mod outlet;
mod partition;
mod read_through;
mod script;
mod ticket;
mod tiers;
mod transaction;

use std::time::Instant;

use epsilon_commands::{Action, CommandError, Context, Durability, Flags, Handler, Keys, NodeCommand};
use epsilon_control::{NodeId, PartitionId};
use epsilon_replication::Access;
use epsilon_resp::Reply;
use epsilon_store::{Key, Place, Rule};
use smallvec::SmallVec;
use tokio::net::TcpStream;

pub use bundle::{Answer, Answers, Bundle, PartitionSet};
pub use cache::LeaseOptions;
pub use fence::decode_sweeping;
pub use job::{Asker, Job};
pub use partition::{ScanPage, check_flush_mode};
pub use ticket::Ticket;
pub use transaction::pack_steps;

use crate::figures::{SAMPLE_READS, Tier};
use crate::health::Category;
use crate::node::Node;
use crate::shard::{Shard, ShardSet};
use crate::{clock, slow_log, survey};
use admission::{Admission, MAX_ROOM_REQUESTS};
use gap::Gap;
use keyspace::View;
use locks::Locks;
use read_through::Standing;

pub const CROSS_NODE_ERROR: &str = "CROSSSLOT Keys in request are on different nodes: give them one hash tag, as in \
                                    {user1}:cart and {user1}:orders";

type KeyList<'a> = SmallVec<[Key<'a>; 2]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The reply has been written.
    Done,
    /// It has not run. Try again shortly.
    Hold,
    /// It has not run, and that node leads all of its keys.
    Elsewhere(NodeId),
}

/// Lasts for one run of requests: it reads the clocks once, and keeps a lock for as long as requests need the same one.
pub struct Executor<'n> {
    /// The client's socket, while all that is in the reply may be sent to it.
    pub outlet: Option<&'n TcpStream>,
    /// The reply no longer has what was sent to the outlet.
    pub has_sent: bool,
    node: &'n Node,
    locks: Locks<'n>,
    may_serve_async: bool,
    may_serve_sync: bool,
    max_value_bytes: usize,
    random: fastrand::Rng,
    times_everything: bool,
    /// The next command is timed for the statistics, if it is a read.
    takes_sample: bool,
    /// All of its reads count towards their keys' popularity.
    counts_reads: bool,
    has_origins: bool,
    /// Left by the job that last ran. Only one that was given tickets leaves any.
    gaps: Vec<Gap>,
    /// A script has written, so it is too late to hold it back for the disk.
    is_past_holding: bool,
    /// The values that have been asked of the disk.
    fetched_bytes: u64,
    is_grouping: bool,
    first_script: Option<Instant>,
    /// The scripts of one transaction share them.
    script_limits: Option<epsilon_scripting::Limits>,
    /// Where the running transaction or script has used Sync keys.
    sync_places: Vec<Place>,
    /// The `write.timeout` of the job that was last checked, if its reply waits for the disk.
    disk_timeout_ms: Option<u64>,
    /// The shards that are to free memory for it afterwards, and how much.
    debts: Vec<(usize, u64)>,
    /// Where the reply starts that has outgrown the room for it, and how much that was.
    outgrown: Option<(usize, usize)>,
}

impl<'n> Executor<'n> {
    #[inline]
    pub fn new(node: &'n Node) -> Self {
        let (may_serve_async, may_serve_sync) = node.peers.leases();
        let (configuration, is_sampled) = (node.configuration.load(), fastrand::u8(..SAMPLE_READS) == 0);
        Self {
            outlet: None,
            has_sent: false,
            node,
            locks: Locks::new(node, clock::unix_ms()),
            may_serve_async,
            may_serve_sync,
            max_value_bytes: configuration.max_value_bytes(),
            random: fastrand::Rng::new(),
            times_everything: slow_log::times_everything(&node.tunables),
            takes_sample: is_sampled,
            counts_reads: is_sampled,
            has_origins: configuration.longest_load.is_some(),
            gaps: Vec::new(),
            is_past_holding: false,
            fetched_bytes: 0,
            is_grouping: false,
            first_script: None,
            script_limits: None,
            sync_places: Vec::new(),
            disk_timeout_ms: None,
            debts: Vec::new(),
            outgrown: None,
        }
    }

    /// Starts loading the buckets of the keys that this node leads, and then their entries, so that the misses overlap.
    #[inline]
    pub fn prefetch(&mut self, places: &[Place]) {
        if places.len() < 2 {
            return;
        }
        let layout = self.node.layout;
        for number in crate::shard::numbers(self.shards_of(places)) {
            self.locks.hold(1 << number);
            let Shard { store, replicator } = self.locks.shard(number);
            let is_led =
                |partition| layout.store_of(partition) == number && replicator.access(partition) == Access::Lead;
            let here = || places.iter().filter(|place| is_led(place.partition));
            here().for_each(|&place| store.prefetch_bucket(place));
            here().for_each(|&place| store.prefetch_entry(place));
        }
    }

    pub fn access(&mut self, partition: PartitionId) -> Access {
        let number = self.node.layout.store_of(partition);
        self.locks.hold(1 << number);
        self.locks.shard(number).replicator.access(partition)
    }

    /// `places` are the job's own. A reply that concerns Sync keys may be sent only once `tickets` have committed, so a
    /// caller that cannot wait passes `None`, and gets [`Verdict::Hold`] for those.
    #[inline]
    pub fn run(
        &mut self,
        job: &Job<'_>,
        places: &[Place],
        reply: &mut Reply,
        tickets: Option<&mut Vec<Ticket>>,
    ) -> Verdict {
        (self.disk_timeout_ms, self.outgrown) = (None, None);
        match job.command.action {
            Action::Node(NodeCommand::Eval { .. }) => return self.run_script(job, places, reply, tickets),
            Action::Node(NodeCommand::Exec) => {
                return tickets.map_or(Verdict::Hold, |tickets| self.run_transaction(job, places, reply, tickets));
            }
            Action::Node(NodeCommand::Survey) => {
                self.locks.hold(0);
                survey::answer(self.node, job.request, reply);
                return Verdict::Done;
            }
            Action::Cache(_) if tickets.is_none() => return Verdict::Hold,
            _ => {}
        }
        let (shards, mut keys, mut request) = (self.shards_for(job, places), KeyList::new(), 0);
        loop {
            self.locks.hold(shards);
            let is_sync = match self.check(job, places, &mut keys, tickets.is_some()) {
                Ok(_) if self.is_congested(job) => return Verdict::Hold,
                Ok(is_sync) => is_sync,
                Err(verdict) => return verdict,
            };
            let reads_through = self.reads_through(job, &keys);
            if reads_through && tickets.is_none() && keys.iter().any(|key| self.standing(key) == Standing::Origin) {
                return Verdict::Hold;
            }
            if request == 0
                && let Some(error) = self.exceeded_rate(&keys)
            {
                return transaction::refuse(error, reply);
            }
            if job.command.flags.contains(Flags::MAY_GROW) {
                match self.admit(job, &keys) {
                    Admission::Granted => {}
                    Admission::Wait => return Verdict::Hold,
                    // Upkeep will catch up with what is still owed.
                    Admission::Ask { .. } if request == MAX_ROOM_REQUESTS => {}
                    Admission::Refused(error) => {
                        self.node.health.record(Category::Memory, 1, &error);
                        return transaction::refuse(error, reply);
                    }
                    Admission::Ask { shard, bytes } => {
                        self.locks.hold(1 << shard);
                        self.give_way(shard, bytes);
                        request += 1;
                        continue;
                    }
                }
            }
            if reads_through {
                self.read_through(job, &keys, reply);
            } else if job.command.is_simple() && !(self.times_everything | self.counts_reads) {
                match self.outlet.filter(|_| job.command.name == "get") {
                    Some(socket) => self.get_through(socket, job, &keys, reply),
                    None => self.perform(job, &keys, reply),
                }
            } else {
                self.begin_group(job);
                self.perform_timed(job, &keys, reply);
                self.end_group();
            }
            // It has changed nothing, so it can run again once there is more room.
            if let Some((start, room_bytes)) = self.outgrown.filter(|&(_, bytes)| bytes < self.node.max_reply_bytes()) {
                self.node.make_reply_room(room_bytes);
                reply.bytes.truncate(start);
                return Verdict::Hold;
            }
            if let Some(tickets) = tickets.filter(|_| is_sync) {
                self.take_tickets(places, tickets);
                tickets.extend(fence::settles(job).then_some(Ticket::Announced));
            }
            return Verdict::Done;
        }
    }

    /// The one place where a job's declared keys are looked at before it runs: every command passes here, alone or as
    /// a step of a transaction or a script. Fills `keys`, and returns whether the reply must wait for the replicas.
    #[inline]
    fn check<'a>(
        &mut self,
        job: &Job<'a>,
        places: &[Place],
        keys: &mut KeyList<'a>,
        can_wait: bool,
    ) -> Result<bool, Verdict> {
        if let Some(verdict) = self.obstacle(places) {
            return Err(verdict);
        }
        keys.clear();
        if job.partition.is_some_and(|partition| fence::must_wait(job, partition, &self.locks)) {
            return Err(Verdict::Hold);
        }
        // Whole partitions may have Sync keys.
        let mut is_sync = job.writes_partitions() || job.durability() != Durability::Memory;
        for (at, &place) in job.command.key_positions(job.request).zip(places) {
            let store = &self.locks.shard_of(place.partition).store;
            let key = store.key(place, job.database, job.request.arg(at));
            is_sync |= store.rules().rule(key.class).is_sync();
            keys.push(key);
        }
        if self.node.disk.is_some() {
            is_sync |= self.check_disk(job, places, keys)?;
        }
        if is_sync && !(can_wait && self.may_serve_sync) { Err(Verdict::Hold) } else { Ok(is_sync) }
    }

    /// Scripts, and the patterns of `SORT`, name keys that are not among the arguments.
    #[inline]
    fn shards_for(&self, job: &Job<'_>, places: &[Place]) -> ShardSet {
        if matches!(job.command.keys, Keys::Sort | Keys::Script) { self.locks.all() } else { self.shards_of(places) }
    }

    #[inline]
    fn shards_of(&self, places: &[Place]) -> ShardSet {
        places.iter().fold(0, |set, place| set | 1 << self.node.layout.store_of(place.partition))
    }

    #[inline]
    fn obstacle(&self, places: &[Place]) -> Option<Verdict> {
        let access = |place: &Place| self.locks.shard_of(place.partition).replicator.access(place.partition);
        match access(places.first()?) {
            first if places[1..].iter().any(|place| access(place) != first) => Some(Verdict::Hold),
            Access::Elsewhere(node) => Some(Verdict::Elsewhere(node)),
            Access::Hold => Some(Verdict::Hold),
            Access::Lead => (!self.may_serve_async).then_some(Verdict::Hold),
        }
    }

    #[inline]
    fn is_congested(&self, job: &Job<'_>) -> bool {
        job.writes() && self.locks.held().any(|shard| shard.replicator.is_congested())
    }

    /// Runs a command that has been checked, within a transaction or a script.
    fn run_step(&mut self, job: &Job<'_>, keys: &[Key<'_>], reply: &mut Reply) {
        if let Some(error) = self.exceeded_rate(keys) {
            return reply.error(error);
        }
        match job.command.flags.contains(Flags::MAY_GROW).then(|| self.admit_in_place(job, keys)) {
            Some(Err(error)) => reply.error(error),
            _ => self.perform_timed(job, keys, reply),
        }
        // It cannot wait, but its client may try again.
        if let Some((_, room_bytes)) = self.outgrown.take() {
            self.node.make_reply_room(room_bytes);
        }
    }

    #[inline(never)]
    fn perform_timed(&mut self, job: &Job<'_>, keys: &[Key<'_>], reply: &mut Reply) {
        let may_be_slow = !job.command.flags.contains(Flags::FAST) || self.times_everything;
        let started = (may_be_slow && job.partition.is_none()).then(Instant::now);
        let sampled = keys.first().filter(|_| std::mem::take(&mut self.takes_sample) && !job.writes());
        let sample = sampled.map(|key| (key, Instant::now()));
        self.perform(job, keys, reply);
        if let Some((key, started)) = sample {
            self.node.meters.time(&self.rule(key).policy.name, Tier::L2, started);
        }
        if matches!(job.command.action, Action::Data(_)) && !job.writes() {
            keys.iter().for_each(|key| self.count_read(key));
        }
        if let Some(started) = started {
            self.node.slow_log.consider(&self.node.tunables, job, started);
        }
    }

    #[inline]
    fn count_read(&self, key: &Key<'_>) {
        if self.counts_reads {
            self.node.popularity.note_recent(key.database, key.bytes, SAMPLE_READS.into());
        }
    }

    #[inline]
    fn rule(&self, key: &Key<'_>) -> &Rule {
        self.locks.shard_of(key.place.partition).store.rules().rule(key.class)
    }

    #[inline(always)]
    fn perform(&mut self, job: &Job<'_>, keys: &[Key<'_>], reply: &mut Reply) {
        match job.command.action {
            Action::Data(handler) if job.writes() => self.run_write(handler, job, keys, reply),
            Action::Data(handler) => self.run_handler(handler, job, keys, reply),
            Action::Cache(command) => self.run_cache(command, job, &keys[0], reply),
            Action::Node(NodeCommand::Watch) => reply.integer(self.stamp(&keys[0])),
            Action::Node(NodeCommand::Eval { .. }) => _ = self.evaluate(job, true, reply),
            Action::Node(command) => partition::run(command, job, &mut self.locks, reply),
        }
        self.note_reads(job, keys);
    }

    /// A write that changes nothing here, such as `HDEL` of a missing key, may still concern a copy that has the key.
    #[inline]
    fn run_write(&mut self, handler: Handler, job: &Job<'_>, keys: &[Key<'_>], reply: &mut Reply) {
        let count_effects = |locks: &Locks<'_>| locks.held().map(|shard| shard.replicator.effects).sum::<u64>();
        let effects_before = count_effects(&self.locks);
        self.run_handler(handler, job, keys, reply);
        if count_effects(&self.locks) == effects_before {
            for key in keys {
                let (store, recorder) = self.locks.shard_of_mut(key.place.partition).halves();
                store.confirm_if_absent(key, recorder);
            }
        }
    }

    #[inline]
    fn run_handler(&mut self, handler: Handler, job: &Job<'_>, keys: &[Key<'_>], reply: &mut Reply) {
        let start = reply.bytes.len();
        let mut view = View::new(&mut self.locks, job, keys, self.max_value_bytes);
        let mut context = Context { keyspace: &mut view, reply, random: &mut self.random };
        if let Some(CommandError::ReplyTooLarge { max_bytes }) = context.attempt(handler, job.request) {
            self.outgrown = (max_bytes == view.reply_room_bytes.get()).then_some((start, max_bytes));
        }
        if let Err(strayed) = view.finish() {
            reply.bytes.truncate(start);
            reply.error(strayed);
        }
    }

    #[inline]
    fn note_reads(&mut self, job: &Job<'_>, keys: &[Key<'_>]) {
        let Some(reader) = job.asker.reader else { return };
        for key in keys {
            let recorder = &mut self.locks.shard_of_mut(key.place.partition).replicator;
            recorder.announce_lapses(self.node);
            recorder.readers.note(self.node, key.place.partition, key.bytes, reader);
        }
    }

    /// What the job does to one partition is to reach a replica whole or not at all.
    fn begin_group(&mut self, job: &Job<'_>) {
        self.is_grouping = job.writes() && self.node.addresses.internal.is_some();
        if self.is_grouping {
            self.locks.held_mut().for_each(|shard| shard.replicator.begin_group());
        }
    }

    fn end_group(&mut self) {
        if std::mem::take(&mut self.is_grouping) {
            self.locks.held_mut().for_each(|shard| shard.replicator.end_group());
        }
    }

    #[inline]
    fn take_tickets(&mut self, places: &[Place], tickets: &mut Vec<Ticket>) {
        let until_ms = self.disk_timeout_ms.take().map(|timeout_ms| clock::uptime_ms() + timeout_ms);
        for place in places {
            let shard = self.node.layout.store_of(place.partition);
            let (store, recorder) = self.locks.shard_mut(shard).halves();
            tickets.extend(recorder.ticket(place.partition).map(Ticket::Replicated));
            if let Some(until_ms) = until_ms {
                store.hurry_writes();
                tickets.push(Ticket::Durable { shard, mark: store.disk_mark(), until_ms });
            }
        }
    }

    /// Does what the steps of a transaction or a script left for its end.
    fn finish_compound(&mut self, tickets: &mut Vec<Ticket>) {
        let places = std::mem::take(&mut self.sync_places);
        self.take_tickets(&places, tickets);
        for (shard, bytes) in std::mem::take(&mut self.debts) {
            self.locks.hold(1 << shard);
            let excess_bytes = self.locks.shard(shard).store.excess_bytes(0);
            if excess_bytes > 0 {
                self.give_way(shard, bytes.min(excess_bytes));
            }
        }
    }
}
