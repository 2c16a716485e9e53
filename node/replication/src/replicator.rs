//! The roles of a set of partitions, behind the calls that a driver makes.

use std::collections::BTreeMap;

use epsilon_control::report::{Signal, StoredCopy};
use epsilon_control::{Epoch, NodeId, PartitionId, PartitionMap};

use crate::follower::Phase;
use crate::leading::{CopyStep, Leading};
use crate::outbox::Outbox;
use crate::partition::{Partition, Role, Surroundings};
use crate::{Copies, Letter};

/// A longer gap between ticks means that this node was frozen, which is no fault of its followers.
const MAX_TICK_MS: u64 = 100;
/// How long a full log may hold writes back, less the time since in which it did not, before a follower is shed.
const MAX_CONGESTED_MS: u64 = 500;

#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// For the logs of all of this replicator's partitions together.
    pub max_log_bytes: usize,
    /// How long a follower may owe an answer before it has to leave the in-sync set.
    pub patience_ms: u64,
}

/// What to do with a request for a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Lead,
    /// Nobody can take it this instant. Ask again after the next map or letter.
    Hold,
    Elsewhere(NodeId),
}

/// Stands for everything that was recorded in a partition up to some moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub partition: PartitionId,
    term: Epoch,
    offset: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Pending,
    /// Every copy that could be promoted has it.
    Committed,
    /// This node no longer leads. The new primary may have it or not.
    Unknown,
}

/// Figures for metrics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub log_bytes: u64,
    /// Sent in full copies since the start.
    pub copied_bytes: u64,
}

pub struct Replicator {
    config: Config,
    /// Partition `p` is at index `p >> stride_bits`.
    partitions: Vec<Partition>,
    /// What each of them last said. Every request looks here, and all of it fits the processor's cache.
    access: Vec<Access>,
    stride_bits: u32,
    outbox: Outbox,
    log_bytes: usize,
    copied_bytes: u64,
    congested_ms: u64,
}

impl Replicator {
    /// Holds every `stride`th of `partition_count` partitions, from `first` on. `stride` is a power of two.
    pub fn new(me: NodeId, partition_count: u16, first: PartitionId, stride: u16, config: Config) -> Self {
        let ids = (first..partition_count).step_by(stride.into());
        let partitions: Vec<_> = ids.map(|id| Partition::new(id, me)).collect();
        Self {
            config,
            access: partitions.iter().map(Partition::access).collect(),
            partitions,
            stride_bits: stride.trailing_zeros(),
            outbox: Outbox::default(),
            log_bytes: 0,
            copied_bytes: 0,
            congested_ms: 0,
        }
    }

    pub fn configure(&mut self, config: Config) {
        self.config = config;
    }

    #[inline]
    pub fn access(&self, partition: PartitionId) -> Access {
        let index = self.index_of(partition);
        debug_assert_eq!(self.access[index], self.partitions[index].access());
        self.access[index]
    }

    /// Writes should be held while this is true. It lasts until the followers catch up or the slowest is shed.
    #[inline]
    pub fn is_congested(&self) -> bool {
        self.log_bytes > self.config.max_log_bytes
    }

    /// Adds an effect to the log of a partition that this node leads. `fill` runs only if a follower needs it.
    #[inline]
    pub fn record(&mut self, partition: PartitionId, fill: impl FnOnce(&mut Vec<u8>)) {
        let index = self.index_of(partition);
        if let Role::Leading(leading) = &mut self.partitions[index].role {
            self.log_bytes += leading.record(fill, &mut self.outbox);
        }
    }

    /// Call this after a Sync read or write, and answer once the ticket is committed. It adds a barrier to the log, so
    /// that the followers also confirm that this node still led after the request began.
    pub fn ticket(&mut self, partition: PartitionId) -> Option<Ticket> {
        self.record(partition, |_| {});
        let leading = self.leading(partition)?;
        Some(Ticket { partition, term: leading.term, offset: leading.log.end() })
    }

    pub fn outcome(&self, ticket: Ticket) -> Outcome {
        let earlier = self.partitions[self.index_of(ticket.partition)].last_committed;
        match self.leading(ticket.partition).filter(|leading| leading.term == ticket.term) {
            Some(leading) if leading.committed >= ticket.offset => Outcome::Committed,
            Some(_) => Outcome::Pending,
            None if earlier.term == ticket.term && earlier.offset >= ticket.offset => Outcome::Committed,
            None => Outcome::Unknown,
        }
    }

    pub fn on_map(&mut self, map: &PartitionMap, copies: &mut impl Copies) {
        self.for_each(copies, |partition, around| partition.on_map(map, around));
    }

    /// `letter.partition` must be one of this replicator's.
    pub fn on_letter(&mut self, from: NodeId, letter: Letter, copies: &mut impl Copies) {
        let index = self.index_of(letter.partition);
        let partition = &mut self.partitions[index];
        self.log_bytes -= partition.log_bytes();
        let mut around = Surroundings { copies, outbox: &mut self.outbox, patience_ms: self.config.patience_ms };
        partition.on_letter(from, letter, &mut around);
        self.log_bytes += partition.log_bytes();
        self.access[index] = partition.access();
    }

    /// A new session with `peer` has opened. Nothing from an earlier one may be delivered after this.
    pub fn on_connect(&mut self, peer: NodeId) {
        self.outbox.open(peer);
        self.partitions.iter_mut().for_each(|partition| partition.on_session_change(peer, &mut self.outbox));
    }

    pub fn on_disconnect(&mut self, peer: NodeId) {
        self.outbox.close(peer);
        self.partitions.iter_mut().for_each(|partition| partition.on_session_change(peer, &mut self.outbox));
    }

    /// Call this every 10 to 100 ms.
    pub fn tick(&mut self, elapsed_ms: u64, copies: &mut impl Copies) {
        let elapsed_ms = elapsed_ms.min(MAX_TICK_MS);
        self.for_each(copies, |partition, around| partition.tick(elapsed_ms, around));
        self.outbox.wake_copying();
        if !self.is_congested() {
            self.congested_ms = self.congested_ms.saturating_sub(elapsed_ms);
            return;
        }
        self.congested_ms += elapsed_ms;
        let hopeless = |peer| self.congested_ms > MAX_CONGESTED_MS || !self.outbox.is_open(peer);
        if let Some(peer) = self.slowest_peer().filter(|&peer| hopeless(peer)) {
            self.congested_ms = 0;
            self.for_each(copies, |partition, around| match &mut partition.role {
                Role::Leading(leading) if leading.log.kept_bytes() > 0 => leading.shed(peer, around.outbox),
                _ => {}
            });
        }
    }

    /// A peer for which [`transmit`](Self::transmit) has something new. Drain these after every other call.
    #[inline]
    pub fn pop_woken(&mut self) -> Option<NodeId> {
        self.outbox.pop_woken()
    }

    /// Appends messages for `peer` to `out` until that holds about `max_bytes`. Call it again until it adds nothing.
    /// Full copies go out only while `copy_allowance_bytes` is above zero, and are taken off it.
    pub fn transmit(
        &mut self,
        peer: NodeId,
        copies: &mut impl Copies,
        copy_allowance_bytes: &mut i64,
        max_bytes: usize,
        out: &mut Vec<u8>,
    ) {
        let Some(tray) = self.outbox.tray(peer) else { return };
        out.append(&mut tray.letters);
        while out.len() < max_bytes
            && let Some(partition) = tray.appends.pop_front()
        {
            if let Role::Leading(leading) = &mut self.partitions[usize::from(partition >> self.stride_bits)].role
                && leading.write_append(peer, out)
            {
                tray.appends.push_back(partition);
            }
        }
        while out.len() < max_bytes
            && *copy_allowance_bytes > 0
            && let Some(&partition) = tray.copies.front()
        {
            let before_bytes = out.len();
            let step = match &mut self.partitions[usize::from(partition >> self.stride_bits)].role {
                Role::Leading(leading) => leading.write_copy(peer, copies, out),
                _ => CopyStep::Finished,
            };
            *copy_allowance_bytes -= (out.len() - before_bytes) as i64;
            self.copied_bytes += (out.len() - before_bytes) as u64;
            match step {
                CopyStep::Sent => {}
                CopyStep::Blocked => break,
                CopyStep::Finished => drop(tray.copies.pop_front()),
            }
        }
    }

    /// Whether a full copy to `peer` is under way, or waits to begin.
    pub fn is_copying_to(&self, peer: NodeId) -> bool {
        self.outbox.has_copies_for(peer)
    }

    /// Appends all that this node is asking of the operator at present.
    pub fn signals(&self, signals: &mut Vec<Signal>) {
        self.partitions.iter().for_each(|partition| partition.signals(self.config.patience_ms, signals));
    }

    /// Before the first map: the data of `copy.partition` was read from the node's volume.
    pub fn set_dormant(&mut self, copy: StoredCopy) {
        let index = self.index_of(copy.partition);
        self.partitions[index].dormant = Some(copy);
    }

    /// The copies from the volume that have been neither taken up nor dropped.
    pub fn dormant(&self) -> impl Iterator<Item = StoredCopy> {
        self.partitions.iter().filter_map(|partition| partition.dormant)
    }

    /// For each partition, what to store beside its data so that it can be restored.
    pub fn whole_copies(&self) -> impl Iterator<Item = (PartitionId, Option<StoredCopy>)> {
        self.partitions.iter().map(|partition| (partition.id, partition.whole_copy()))
    }

    pub fn progress(&self) -> Progress {
        Progress { log_bytes: self.log_bytes as u64, copied_bytes: self.copied_bytes }
    }

    /// Whether every follower that is being streamed to has acknowledged all that was recorded.
    pub fn is_drained(&self) -> bool {
        self.all_leading().all(|leading| {
            let mut streaming =
                leading.followers.iter().filter(|follower| matches!(follower.phase, Phase::Streaming(_)));
            streaming.all(|follower| follower.has_all_before(leading.log.end()))
        })
    }

    fn slowest_peer(&self) -> Option<NodeId> {
        let mut owed_bytes = BTreeMap::<NodeId, u64>::new();
        for leading in self.all_leading() {
            for follower in &leading.followers {
                *owed_bytes.entry(follower.node).or_default() +=
                    follower.acknowledged.map_or(0, |offset| leading.log.end() - offset);
            }
        }
        owed_bytes.into_iter().max_by_key(|&(_, bytes)| bytes).map(|(peer, _)| peer)
    }

    fn for_each<C: Copies>(&mut self, copies: &mut C, mut visit: impl FnMut(&mut Partition, &mut Surroundings<C>)) {
        let mut around = Surroundings { copies, outbox: &mut self.outbox, patience_ms: self.config.patience_ms };
        self.log_bytes = 0;
        for (partition, access) in self.partitions.iter_mut().zip(&mut self.access) {
            visit(partition, &mut around);
            self.log_bytes += partition.log_bytes();
            *access = partition.access();
        }
    }

    fn all_leading(&self) -> impl Iterator<Item = &Leading> {
        self.partitions.iter().filter_map(Partition::leading)
    }

    fn leading(&self, partition: PartitionId) -> Option<&Leading> {
        self.partitions[self.index_of(partition)].leading()
    }

    #[inline]
    fn index_of(&self, partition: PartitionId) -> usize {
        usize::from(partition >> self.stride_bits)
    }
}
