//! What replication needs of the data.

use epsilon_control::PartitionId;

/// A place in a partition's keys, starting from 0. It means the same on every node of a cluster and stays valid while
/// keys come and go.
pub type Cursor = u64;

/// In what capacity a node holds a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holding {
    Nothing,
    /// It keeps the keys whose replication factor is above `rank`.
    Replica {
        rank: u8,
    },
    Primary,
}

pub trait Copies {
    fn set_holding(&mut self, partition: PartitionId, holding: Holding);

    fn clear(&mut self, partition: PartitionId);

    /// Applies an effect that the primary recorded or exported. One that builds on a key which this copy lacks must be
    /// dropped.
    fn apply(&mut self, partition: PartitionId, effect: &[u8]);

    /// Appends about `max_bytes` of whole entries from `cursor` on, each with [`append_record`](crate::append_record).
    /// Returns where to go on, or `None` at the end. `cursor` itself means that the next entry is not at hand yet.
    fn export(&mut self, partition: PartitionId, cursor: Cursor, max_bytes: usize, out: &mut Vec<u8>)
    -> Option<Cursor>;

    /// Whether this replica left out keys that it should now keep. Asking resets the answer.
    fn take_wants_fill(&mut self, partition: PartitionId) -> bool;
}
