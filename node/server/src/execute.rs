//! Running a request on this node, if this node leads its keys. Nothing here waits.
//!
//! An [`Executor`] takes the locks, checks the role, the lease and the memory, and runs the command against a
//! `keyspace`. `partition` has the commands that address a whole partition. A `bundle` is a run of jobs that some
//! connection, on this node or another, could not finish at once.

mod bundle;
mod keyspace;
mod locks;
mod partition;

use epsilon_commands::{Action, Command, Context, Flags, Handler, Keys};
use epsilon_control::{NodeId, PartitionId};
use epsilon_replication::{Access, Ticket};
use epsilon_resp::{Reply, Request};
use epsilon_store::{Key, Layout, Place, Room};
use smallvec::SmallVec;

pub use bundle::{Answer, Answers, Bundle, PartitionSet};
pub use partition::ScanPage;

use crate::clock;
use crate::node::Node;
use crate::shard::ShardSet;
use keyspace::View;
use locks::Locks;

pub const CROSS_NODE_ERROR: &str = "CROSSSLOT Keys in request are on different nodes: give them one hash tag, as in \
                                    {user1}:cart and {user1}:orders";
/// Other shards are asked to free memory at most this often for one write.
const MAX_ROOM_REQUESTS: usize = 8;

/// One command, with all that it takes to run it on any node.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub command: &'static Command,
    pub request: Request<'a>,
    pub database: u8,
    /// Set for a command that has no keys and is run once for each partition.
    pub partition: Option<PartitionId>,
}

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
    node: &'n Node,
    locks: Locks<'n>,
    may_serve_async: bool,
    may_serve_sync: bool,
    max_value_bytes: usize,
    random: fastrand::Rng,
}

impl Job<'_> {
    #[inline]
    pub fn writes(&self) -> bool {
        self.command.flags.contains(Flags::WRITE)
    }

    /// Appends the place of each of its keys, or of its partition.
    #[inline]
    pub fn locate(&self, layout: Layout, places: &mut Vec<Place>) {
        match self.partition {
            Some(partition) => places.push(Place::start_of(partition)),
            None => {
                places.extend(self.command.key_positions(self.request).map(|at| layout.place(self.request.arg(at))))
            }
        }
    }
}

impl<'n> Executor<'n> {
    #[inline]
    pub fn new(node: &'n Node) -> Self {
        let (may_serve_async, may_serve_sync) = node.peers.leases();
        Self {
            node,
            locks: Locks::new(node, clock::unix_ms()),
            may_serve_async,
            may_serve_sync,
            max_value_bytes: node.configuration.load().max_value_bytes(),
            random: fastrand::Rng::new(),
        }
    }

    /// Starts loading these keys' buckets, and then their entries, so that the cache misses overlap.
    #[inline]
    pub fn prefetch(&mut self, places: &[Place]) {
        if places.len() < 2 {
            return;
        }
        let layout = self.node.layout;
        for number in crate::shard::numbers(self.shards_of(places)) {
            self.locks.hold(1 << number);
            let store = &self.locks.shard(number).store;
            let here = || places.iter().filter(|place| layout.store_of(place.partition) == number);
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
        // The patterns of SORT name keys that are not among its arguments.
        let shards = if job.command.keys == Keys::Sort { self.locks.all() } else { self.shards_of(places) };
        let mut keys = SmallVec::<[Key; 2]>::new();
        for _ in 0..MAX_ROOM_REQUESTS {
            self.locks.hold(shards);
            if let Some(verdict) = self.obstacle(job, places) {
                return verdict;
            }
            keys.clear();
            let mut sync = job.partition.is_some() && job.writes();
            for (at, &place) in job.command.key_positions(job.request).zip(places) {
                let store = &self.locks.shard_of(place.partition).store;
                let key = store.key(place, job.database, job.request.arg(at));
                sync |= store.rules().rule(key.class).is_sync();
                keys.push(key);
            }
            if sync && (tickets.is_none() || !self.may_serve_sync) {
                return Verdict::Hold;
            }
            if job.command.flags.contains(Flags::MAY_GROW) {
                match self.admit(job, &keys) {
                    Admission::Granted => {}
                    Admission::Refused(error) => {
                        reply.error(error);
                        return Verdict::Done;
                    }
                    Admission::Ask { shard, bytes } => {
                        self.locks.hold(1 << shard);
                        let (store, replicator) = self.locks.shard_mut(shard).halves();
                        store.give_way(bytes, replicator);
                        continue;
                    }
                }
            }
            match job.command.action {
                Action::Data(handler) => self.run_handler(handler, job, &keys, reply),
                Action::Node(command) => partition::run(command, job, &mut self.locks, reply),
            }
            if let Some(tickets) = tickets.filter(|_| sync) {
                let ticket =
                    |place: &Place| self.locks.shard_of_mut(place.partition).replicator.ticket(place.partition);
                tickets.extend(places.iter().filter_map(ticket));
            }
            return Verdict::Done;
        }
        Verdict::Hold
    }

    #[inline]
    fn shards_of(&self, places: &[Place]) -> ShardSet {
        places.iter().fold(0, |set, place| set | 1 << self.node.layout.store_of(place.partition))
    }

    #[inline]
    fn obstacle(&self, job: &Job<'_>, places: &[Place]) -> Option<Verdict> {
        let access = |place: &Place| self.locks.shard_of(place.partition).replicator.access(place.partition);
        match access(places.first()?) {
            first if places[1..].iter().any(|place| access(place) != first) => Some(Verdict::Hold),
            Access::Elsewhere(node) => Some(Verdict::Elsewhere(node)),
            Access::Hold => Some(Verdict::Hold),
            Access::Lead => {
                let congested = job.writes() && self.locks.held().any(|shard| shard.replicator.is_congested());
                (congested || !self.may_serve_async).then_some(Verdict::Hold)
            }
        }
    }

    /// Makes room for about as much as the request brings.
    #[inline]
    fn admit(&mut self, job: &Job<'_>, keys: &[Key<'_>]) -> Admission {
        let bytes = job.request.args_from(1).map(<[u8]>::len).sum::<usize>();
        for key in keys {
            let (store, replicator) = self.locks.shard_of_mut(key.place.partition).halves();
            let rule = store.rules().rule(key.class);
            // The command is about to refuse it, so nothing should be evicted for it.
            if bytes / keys.len() > self.max_value_bytes + key.bytes.len() || !rule.accepts_key(key.bytes) {
                continue;
            }
            let followers_full = rule.pins_keys() && self.node.peers.is_any_full(&self.node.map, key.place.partition);
            let bytes = (bytes / keys.len()).min(rule.policy.limits.entry_bytes as usize + key.bytes.len());
            let room = if followers_full { Room::Exhausted } else { store.make_room(key, bytes, replicator) };
            let policy = || policy_phrase(&store.rules().rule(key.class).policy.name);
            return match room {
                Room::Made => continue,
                Room::Elsewhere(shard) => Admission::Ask { shard, bytes: 2 * bytes as u64 },
                Room::Exhausted => Admission::Refused(format!(
                    "OOM command not allowed for {}: the memory is full of keys that may not be evicted",
                    policy()
                )),
                Room::OverQuota(limit) => Admission::Refused(format!(
                    "OOM command not allowed for {}: it is at its {limit}, and has no key that may be evicted",
                    policy()
                )),
            };
        }
        Admission::Granted
    }

    #[inline]
    fn run_handler(&mut self, handler: Handler, job: &Job<'_>, keys: &[Key<'_>], reply: &mut Reply) {
        let start = reply.bytes.len();
        let mut view = View::new(&mut self.locks, keys, job.database, self.max_value_bytes);
        Context { keyspace: &mut view, reply, random: &mut self.random }.run(handler, job.request);
        if view.finish().is_err() {
            reply.bytes.truncate(start);
            reply.error(CROSS_NODE_ERROR);
        }
    }
}

enum Admission {
    Granted,
    Refused(String),
    /// That shard has cheaper keys to evict.
    Ask {
        shard: usize,
        bytes: u64,
    },
}

fn policy_phrase(name: &str) -> String {
    if name.is_empty() { "a key that no policy matches".to_owned() } else { format!("policy {name}") }
}
