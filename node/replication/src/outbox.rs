//! What is waiting to go to each peer.

use std::collections::{BTreeMap, VecDeque};

use epsilon_control::{NodeId, PartitionId};

use crate::Letter;
use crate::wire::Round;

#[derive(Default)]
pub(crate) struct Outbox {
    /// Only the peers that there is a session with. What is meant for another is said again when one opens.
    trays: BTreeMap<NodeId, Tray>,
    woken: Vec<NodeId>,
    last_round: Round,
}

#[derive(Default)]
pub(crate) struct Tray {
    pub letters: Vec<u8>,
    /// Partitions with records that the peer has not been sent.
    pub appends: VecDeque<PartitionId>,
    /// Partitions to copy to the peer. They go one at a time, so that each needs the log only briefly.
    pub copies: VecDeque<PartitionId>,
}

impl Outbox {
    pub fn open(&mut self, peer: NodeId) {
        self.trays.insert(peer, Tray::default());
    }

    pub fn close(&mut self, peer: NodeId) {
        self.trays.remove(&peer);
    }

    pub fn tray(&mut self, peer: NodeId) -> Option<&mut Tray> {
        self.trays.get_mut(&peer)
    }

    pub fn is_open(&self, peer: NodeId) -> bool {
        self.trays.contains_key(&peer)
    }

    pub fn has_copies_for(&self, peer: NodeId) -> bool {
        self.trays.get(&peer).is_some_and(|tray| !tray.copies.is_empty())
    }

    pub fn next_round(&mut self) -> Round {
        self.last_round += 1;
        self.last_round
    }

    pub fn send(&mut self, peer: NodeId, letter: Letter) {
        if let Some(tray) = self.wake(peer) {
            letter.encode(&mut tray.letters);
        }
    }

    pub fn queue_append(&mut self, peer: NodeId, partition: PartitionId) {
        if let Some(tray) = self.wake(peer) {
            tray.appends.push_back(partition);
        }
    }

    pub fn queue_copy(&mut self, peer: NodeId, partition: PartitionId) {
        if let Some(tray) = self.wake(peer).filter(|tray| !tray.copies.contains(&partition)) {
            tray.copies.push_back(partition);
        }
    }

    pub fn wake(&mut self, peer: NodeId) -> Option<&mut Tray> {
        let tray = self.trays.get_mut(&peer)?;
        if !self.woken.contains(&peer) {
            self.woken.push(peer);
        }
        Some(tray)
    }

    /// Wakes the peers whose copies may be waiting for the throttle.
    pub fn wake_copying(&mut self) {
        for (peer, tray) in &self.trays {
            if !tray.copies.is_empty() && !self.woken.contains(peer) {
                self.woken.push(*peer);
            }
        }
    }

    #[inline]
    pub fn pop_woken(&mut self) -> Option<NodeId> {
        self.woken.pop()
    }
}
