//! A partition on the node that leads it.

use epsilon_control::{Assignment, Epoch, MemberState, NodeId, PartitionId, PartitionMap};

use crate::follower::{Duty, Follower, Phase, Stream};
use crate::log::Log;
use crate::outbox::Outbox;
use crate::wire::{Body, Round};
use crate::{Copies, Cursor, Letter, Position};

const APPEND_BYTES: usize = 256 << 10;
/// Small enough that exporting one does not keep clients waiting.
const CHUNK_BYTES: usize = 32 << 10;
/// Keeps a copy from filling the socket ahead of records that Sync writes wait on.
const MAX_CHUNKS_IN_FLIGHT: u8 = 16;
/// A follower further behind than this is not vouched for yet, since Sync writes would have to wait for it.
const MAX_VOUCHED_LAG_BYTES: u64 = 1 << 20;

pub(crate) struct Leading {
    partition: PartitionId,
    pub term: Epoch,
    /// Where the partition stood when this term began.
    origin: Position,
    pub log: Log,
    /// Every copy that could be promoted has the log up to here.
    pub committed: u64,
    pub followers: Vec<Follower>,
    /// A predecessor does not vouch: the operator listens to its heir.
    may_vouch: bool,
    /// Set once the heir has claimed the partition. Requests are held from then on.
    pub claim: Option<Claim>,
}

pub(crate) struct Claim {
    pub heir: NodeId,
    pub term: Epoch,
    pub waited_ms: u64,
}

pub(crate) enum CopyStep {
    Sent,
    /// Until the follower answers, the log has been sent, or the disk has given up the next values.
    Blocked,
    Finished,
}

impl Leading {
    pub fn new(partition: PartitionId, term: Epoch, origin: Position) -> Self {
        Self {
            partition,
            term,
            origin,
            log: Log::starting_at(origin.offset),
            committed: origin.offset,
            followers: Vec::new(),
            may_vouch: false,
            claim: None,
        }
    }

    pub fn position(&self) -> Position {
        let offset = self.log.end();
        if offset == self.origin.offset { self.origin } else { Position { term: self.term, offset } }
    }

    /// Takes the followers from a new revision of the assignment, which voids every vouch and signal.
    pub fn assign(&mut self, me: NodeId, assignment: &Assignment, outbox: &mut Outbox) {
        self.may_vouch = assignment.primary == Some(me);
        self.followers.retain(|follower| assignment.has_copy_on(follower.node));
        for node in assignment.holders().filter(|&node| node != me) {
            let in_sync = !assignment.joining.contains(&node);
            let known = self.index_of(node);
            let index = known.unwrap_or_else(|| {
                self.followers.push(Follower::new(node, in_sync.then_some(self.log.start())));
                self.followers.len() - 1
            });
            let follower = &mut self.followers[index];
            let demoted = follower.is_required() && !in_sync;
            follower.duty = if in_sync { Duty::InSync } else { Duty::Joining };
            follower.lagging = in_sync && (follower.acknowledged.is_none() || follower.phase == Phase::Stranded);
            // A demoted follower must show that it is alive before it is vouched for again.
            if known.is_none() || demoted {
                self.probe(node, outbox);
            }
        }
        self.advance();
    }

    pub fn note_absences(&mut self, map: &PartitionMap) {
        for follower in &mut self.followers {
            follower.absent = map.member(follower.node).is_none_or(|member| member.state == MemberState::Absent);
        }
    }

    /// Returns by how much the log grew.
    #[inline]
    pub fn record(&mut self, fill: impl FnOnce(&mut Vec<u8>), outbox: &mut Outbox) -> usize {
        let before_bytes = self.log.kept_bytes();
        if self.followers.iter().any(|follower| follower.acknowledged.is_some()) {
            self.log.append(fill);
        } else {
            self.log.skip();
        }
        let mut waits = false;
        for follower in &mut self.followers {
            waits |= follower.is_required();
            if let Phase::Streaming(stream @ Stream { queued: false, .. }) = &mut follower.phase {
                stream.queued = true;
                outbox.queue_append(follower.node, self.partition);
            }
        }
        if !waits {
            self.committed = self.log.end();
        }
        self.log.kept_bytes() - before_bytes
    }

    pub fn probe(&mut self, node: NodeId, outbox: &mut Outbox) {
        let Some(index) = self.index_of(node) else { return };
        let round = outbox.next_round();
        (self.followers[index].round, self.followers[index].phase) = (round, Phase::Probing);
        outbox.send(node, self.letter(round, Body::Probe));
    }

    pub fn on_standing(
        &mut self,
        node: NodeId,
        round: Round,
        position: Position,
        copying: Option<Cursor>,
        outbox: &mut Outbox,
    ) {
        let resumable = (position.term == self.term || position == self.origin)
            && (self.log.start()..=self.log.end()).contains(&position.offset);
        let Some(follower) = self.followers.iter_mut().find(|known| known.node == node && known.round == round) else {
            return;
        };
        follower.silent_ms = 0;
        match &mut follower.phase {
            Phase::Probing if resumable => {
                follower.acknowledged = Some(position.offset);
                follower.phase = Phase::Streaming(Stream { queued: true, ..Stream::new(position.offset, copying) });
                outbox.queue_append(node, self.partition);
                if copying.is_some() {
                    outbox.queue_copy(node, self.partition);
                }
            }
            Phase::Probing => {
                follower.phase = Phase::Stranded;
                follower.give_up();
                if !follower.is_required() {
                    outbox.queue_copy(node, self.partition);
                }
            }
            Phase::Stranded => {}
            Phase::Streaming(stream) => {
                follower.acknowledged = follower.acknowledged.max(Some(position.offset.min(stream.sent)));
                if !stream.complete && copying == stream.next_chunk {
                    stream.chunks_in_flight = 0;
                    stream.complete = copying.is_none();
                    outbox.wake(node);
                }
            }
        }
        self.advance();
    }

    /// Stops keeping the log for a follower. It gets a full copy unless it turns out to have all of the log.
    pub fn shed(&mut self, node: NodeId, outbox: &mut Outbox) {
        if let Some(index) = self.index_of(node).filter(|&index| self.followers[index].acknowledged.is_some()) {
            self.followers[index].give_up();
            self.probe(node, outbox);
            self.advance();
        }
    }

    pub fn tick(&mut self, elapsed_ms: u64, patience_ms: u64) {
        let end = self.log.end();
        for follower in &mut self.followers {
            let owes = follower.is_required() && !follower.has_all_before(end);
            follower.silent_ms = if owes { follower.silent_ms + elapsed_ms } else { 0 };
            follower.lagging |= follower.silent_ms > patience_ms;
        }
        if let Some(claim) = &mut self.claim {
            claim.waited_ms += elapsed_ms;
        }
        self.advance();
        self.log.shrink();
    }

    /// The heir must have everything. The other copies are given `patience_ms` to get it too, which spares them a
    /// full copy from the heir and lets the Sync writes in flight finish.
    pub fn can_yield(&self, patience_ms: u64) -> bool {
        let Some(claim) = &self.claim else { return false };
        let end = self.log.end();
        let heir = self.index_of(claim.heir).map(|index| &self.followers[index]);
        heir.is_some_and(|heir| heir.has_all_before(end) && !heir.lagging)
            && (self.committed == end || claim.waited_ms > patience_ms)
    }

    /// Writes some of the records that `node` has not been sent. Returns whether there are more.
    pub fn write_append(&mut self, node: NodeId, out: &mut Vec<u8>) -> bool {
        let Some(follower) = self.followers.iter_mut().find(|follower| follower.node == node) else { return false };
        let Phase::Streaming(stream) = &mut follower.phase else { return false };
        let records = self.log.read(stream.sent, APPEND_BYTES);
        if !records.is_empty() {
            let body = Body::Append { offset: stream.sent, records };
            Letter { partition: self.partition, term: self.term, round: follower.round, body }.encode(out);
            stream.sent += records.len() as u64;
        }
        stream.queued = stream.sent < self.log.end();
        stream.queued
    }

    pub fn write_copy(&mut self, node: NodeId, copies: &mut impl Copies, out: &mut Vec<u8>) -> CopyStep {
        let Some(index) = self.index_of(node) else { return CopyStep::Finished };
        let (position, round) = (self.position(), self.followers[index].round);
        if self.followers[index].phase == Phase::Stranded && !self.followers[index].is_required() {
            self.letter(round, Body::Reset(position)).encode(out);
            self.followers[index].acknowledged = Some(position.offset);
            self.followers[index].phase = Phase::Streaming(Stream::new(position.offset, Some(0)));
        }
        let Phase::Streaming(stream) = &mut self.followers[index].phase else { return CopyStep::Finished };
        let Some(cursor) = stream.next_chunk else { return CopyStep::Finished };
        // A chunk shows the present, so it may not overtake records: they would be applied on top of it again.
        if stream.sent < position.offset || stream.chunks_in_flight >= MAX_CHUNKS_IN_FLIGHT {
            return CopyStep::Blocked;
        }
        let mut records = Vec::with_capacity(CHUNK_BYTES + CHUNK_BYTES / 8);
        let next = copies.export(self.partition, cursor, CHUNK_BYTES, &mut records);
        if next == Some(cursor) {
            return CopyStep::Blocked;
        }
        stream.next_chunk = next;
        stream.chunks_in_flight += 1;
        self.letter(round, Body::Chunk { next, records: &records }).encode(out);
        CopyStep::Sent
    }

    /// Draws the consequences of what the followers have: vouches, the commit point and the start of the log.
    fn advance(&mut self) {
        let end = self.log.end();
        for follower in &mut self.followers {
            let close_behind = matches!(follower.phase, Phase::Streaming(Stream { complete: true, .. }))
                && follower.has_all_before(end.saturating_sub(MAX_VOUCHED_LAG_BYTES));
            if self.may_vouch && follower.duty == Duty::Joining && !follower.absent && close_behind {
                follower.duty = Duty::Vouched { from: end };
            }
        }
        let required = self.followers.iter().filter(|follower| follower.is_required());
        let everywhere = required.map(|follower| follower.acknowledged.unwrap_or(0)).min().unwrap_or(end);
        self.committed = self.committed.max(everywhere);
        self.log.drop_before(self.followers.iter().filter_map(|follower| follower.acknowledged).min().unwrap_or(end));
    }

    fn index_of(&self, node: NodeId) -> Option<usize> {
        self.followers.iter().position(|follower| follower.node == node)
    }

    fn letter<'a>(&self, round: Round, body: Body<'a>) -> Letter<'a> {
        Letter { partition: self.partition, term: self.term, round, body }
    }
}
