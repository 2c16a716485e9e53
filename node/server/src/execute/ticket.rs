//! What a reply may have to wait for after its command has run.

use epsilon_replication::Outcome;
use epsilon_store::DiskMark;

use crate::clock;
use crate::health::Category;
use crate::node::Node;

#[derive(Clone, Copy)]
pub enum Ticket {
    /// Every in-sync copy has it.
    Replicated(epsilon_replication::Ticket),
    /// This node's disk has it. The policy's `write.timeout` ends at `until_ms`.
    Durable { shard: usize, mark: DiskMark, until_ms: u64 },
    /// The peers have dropped the copies that this node has told them to. The bundle waits for that itself.
    Announced,
}

impl Ticket {
    pub fn outcome(self, node: &Node) -> Outcome {
        match self {
            Self::Replicated(ticket) => {
                node.shards[node.layout.store_of(ticket.partition)].lock().replicator.outcome(ticket)
            }
            Self::Durable { shard, mark, .. } if node.shards[shard].lock().store.is_durable(mark) => Outcome::Committed,
            Self::Durable { until_ms, .. } if clock::uptime_ms() < until_ms => Outcome::Pending,
            Self::Durable { .. } => Outcome::Unknown,
            Self::Announced => Outcome::Committed,
        }
    }

    pub fn record_failure(self, node: &Node) {
        match self {
            Self::Durable { .. } => node.health.record(Category::Disk, 1, "a write did not reach the disk in time"),
            _ => node.health.record(Category::Replication, 1, "the replicas did not confirm a request in time"),
        }
    }

    /// How much longer it may be waited for, if it has a limit of its own.
    pub fn patience_ms(self) -> Option<u64> {
        let Self::Durable { until_ms, .. } = self else { return None };
        Some(until_ms.saturating_sub(clock::uptime_ms()))
    }
}
