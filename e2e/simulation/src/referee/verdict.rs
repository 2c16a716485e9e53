//! How a run ends: with a broken promise, or with a count of what it came through.

use std::fmt;
use std::iter::Sum;

use epsilon_control::{Epoch, NodeId, Ordinal, PartitionId};

use crate::workload::{RequestId, Value};

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Violation {
    #[error("{node} holds {value:?} for {key}, which no primary ever had")]
    WrongValue { node: NodeId, key: String, value: Value },
    #[error("write #{0} ran twice")]
    RanTwice(RequestId),
    #[error("request #{request} had no reason to fail, but {why}")]
    Refused { request: RequestId, why: &'static str },
    #[error("{node} served a request {silent_ms} ms after it last heard anybody")]
    ServedAlone { node: NodeId, silent_ms: u64 },
    #[error("the history of {key} in partition {partition} is not linearizable")]
    NotLinearizable { key: String, partition: PartitionId },
    #[error("epoch {epoch} makes {node} the primary of partition {partition}, though it was not in sync")]
    PromotedOutOfSync { epoch: Epoch, partition: PartitionId, node: NodeId },
    #[error("epoch {epoch} restarts partition {partition} empty, though {excuse}")]
    NeedlessLoss { epoch: Epoch, partition: PartitionId, excuse: String },
    #[error("epoch {epoch} restarts {partitions} partitions empty, and announces {announced}")]
    SilentLoss { epoch: Epoch, partitions: usize, announced: usize },
    #[error("epoch {epoch} is stored after epoch {previous}")]
    EpochReused { epoch: Epoch, previous: Epoch },
    #[error("epoch {0} is not rebuilt from the lost map, which every member could have supplied")]
    MapForgotten(Epoch),
    #[error("epoch {epoch} leaves partition {partition} with {copies} copies in sync, where {least} should stay")]
    CopiesDown { epoch: Epoch, partition: PartitionId, copies: usize, least: usize },
    #[error("a rollout deletes pod {ordinal} while {obstacle}")]
    RashRestart { ordinal: Ordinal, obstacle: &'static str },
    #[error("the healed cluster does not settle: {0}")]
    Unsettled(String),
    #[error("the settled cluster has uneven {what}: {counts:?}")]
    Uneven { what: &'static str, counts: Vec<usize> },
    #[error("in the settled cluster {node} holds {found:?} for {key}, and should hold {expected:?}")]
    CopiesDiffer { node: NodeId, key: String, found: Value, expected: Value },
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub simulated_ms: u64,
    pub requests: u64,
    pub failed_requests: u64,
    pub maps: u64,
    pub hand_offs: u64,
    pub failovers: u64,
    pub restarted_empty: u64,
    /// Runs that lost the record and went on from an older map. Nothing is promised of their keys.
    pub unchecked_histories: u64,
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::default(), |total, tally| Self {
            simulated_ms: total.simulated_ms + tally.simulated_ms,
            requests: total.requests + tally.requests,
            failed_requests: total.failed_requests + tally.failed_requests,
            maps: total.maps + tally.maps,
            hand_offs: total.hand_offs + tally.hand_offs,
            failovers: total.failovers + tally.failovers,
            restarted_empty: total.restarted_empty + tally.restarted_empty,
            unchecked_histories: total.unchecked_histories + tally.unchecked_histories,
        })
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { requests, failed_requests, maps, hand_offs, failovers, restarted_empty, .. } = self;
        write!(
            formatter,
            "{} s simulated, {requests} requests ({failed_requests} cut short), {maps} maps, {hand_offs} hand-offs, \
             {failovers} failovers, {restarted_empty} partitions restarted empty, {} histories unchecked",
            self.simulated_ms / 1000,
            self.unchecked_histories,
        )
    }
}
