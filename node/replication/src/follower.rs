//! What a primary knows of one of its followers.

use epsilon_control::NodeId;
use epsilon_control::report::SignalKind;

use crate::Cursor;
use crate::wire::Round;

pub(crate) struct Follower {
    pub node: NodeId,
    pub round: Round,
    pub phase: Phase,
    pub duty: Duty,
    /// It has the log up to here, and the rest is kept for it. `None`: nothing is kept for it.
    pub acknowledged: Option<u64>,
    /// The map calls it absent, so it is not vouched for.
    pub absent: bool,
    /// The operator has been asked to take it out of the in-sync set. Only a new revision withdraws that.
    pub lagging: bool,
    /// How long it has owed an answer without giving one.
    pub silent_ms: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Phase {
    /// Asked where it stands.
    Probing,
    /// The log does not reach back to where it stands. It waits its turn for a full copy.
    Stranded,
    Streaming(Stream),
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Stream {
    pub sent: u64,
    /// The partition is in the peer's queue of appends.
    pub queued: bool,
    /// Where the next chunk starts. `None`: the last has been sent.
    pub next_chunk: Option<Cursor>,
    pub chunks_in_flight: u8,
    /// It has acknowledged the last chunk.
    pub complete: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Duty {
    /// No write waits for it.
    Joining,
    /// Writes wait for it. Once it has the log up to `from`, the operator is told that it is in sync.
    Vouched {
        from: u64,
    },
    InSync,
}

impl Stream {
    pub fn new(sent: u64, next_chunk: Option<Cursor>) -> Self {
        Self { sent, queued: false, next_chunk, chunks_in_flight: 0, complete: next_chunk.is_none() }
    }
}

impl Follower {
    pub fn new(node: NodeId, acknowledged: Option<u64>) -> Self {
        Self {
            node,
            round: 0,
            phase: Phase::Probing,
            duty: Duty::Joining,
            acknowledged,
            absent: false,
            lagging: false,
            silent_ms: 0,
        }
    }

    /// Whether the operator could promote it, by this node's map or a newer one.
    pub fn is_required(&self) -> bool {
        self.duty != Duty::Joining
    }

    pub fn has_all_before(&self, offset: u64) -> bool {
        matches!(self.phase, Phase::Streaming(_)) && self.acknowledged >= Some(offset)
    }

    pub fn signal(&self) -> Option<SignalKind> {
        match self.duty {
            _ if self.lagging => Some(SignalKind::Lagging(self.node)),
            Duty::Vouched { from } if self.acknowledged >= Some(from) => Some(SignalKind::CaughtUp(self.node)),
            _ => None,
        }
    }

    /// Stops keeping the log for it.
    pub fn give_up(&mut self) {
        self.acknowledged = None;
        self.lagging |= self.is_required();
    }
}
