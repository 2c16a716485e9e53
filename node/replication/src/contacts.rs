//! Whom this node hears, and so whether it may still believe its map.
//!
//! Contact is dated by when this node sent the ping or report that was answered, never by when the answer arrived: an
//! answer that sat in a socket through a freeze proves nothing about the present.

use std::collections::BTreeMap;

use epsilon_control::{Epoch, MemberState, NodeId, PartitionMap};

use crate::wire::{Ping, Pong};

pub struct Contacts {
    me: NodeId,
    epoch: Epoch,
    /// `failover.after`: how long contact counts for.
    lease_ms: u64,
    operator_ms: Option<u64>,
    /// The map calls this node absent.
    absent: bool,
    /// The other members of the map.
    peers: BTreeMap<NodeId, Peer>,
}

struct Peer {
    heard_ms: u64,
    trusted_ms: Option<u64>,
    hung_up: bool,
    absent: bool,
    full: bool,
}

impl Contacts {
    /// Pings and polls go out this many times in each `failover.after`.
    pub const PINGS_PER_LEASE: u64 = 8;

    pub fn new(me: NodeId, lease_ms: u64) -> Self {
        Self { me, epoch: 0, lease_ms, operator_ms: None, absent: false, peers: BTreeMap::new() }
    }

    pub fn set_lease(&mut self, lease_ms: u64) {
        self.lease_ms = lease_ms;
    }

    pub fn on_map(&mut self, map: &PartitionMap, now_ms: u64) {
        self.epoch = map.epoch;
        self.absent = map.member(self.me).is_some_and(|member| member.state == MemberState::Absent);
        self.peers.retain(|&id, _| map.member(id).is_some());
        for member in map.members.iter().filter(|member| member.id != self.me) {
            let newcomer = Peer { heard_ms: now_ms, trusted_ms: None, hung_up: false, absent: false, full: false };
            self.peers.entry(member.id).or_insert(newcomer).absent = member.state == MemberState::Absent;
        }
    }

    /// The operator has seen the report that this node sent at `report_sent_ms`.
    pub fn on_poll(&mut self, report_sent_ms: u64) {
        self.operator_ms = self.operator_ms.max(Some(report_sent_ms));
    }

    pub fn ping(&self, now_ms: u64, full: bool) -> Ping {
        Ping { sent_ms: now_ms, epoch: self.epoch, full, appends_deltas: true }
    }

    pub fn on_ping(&mut self, from: NodeId, ping: Ping) -> Pong {
        let trusted = match self.peers.get_mut(&from) {
            Some(peer) => {
                peer.full = ping.full;
                !peer.absent
            }
            // A stranger has either joined since this node's map or been dropped before it.
            None => ping.epoch > self.epoch,
        };
        Pong { ping_sent_ms: ping.sent_ms, trusted }
    }

    pub fn on_pong(&mut self, from: NodeId, pong: Pong) {
        if let Some(peer) = self.peers.get_mut(&from) {
            peer.hung_up = false;
            peer.heard_ms = peer.heard_ms.max(pong.ping_sent_ms);
            peer.trusted_ms = pong.trusted.then_some(pong.ping_sent_ms);
        }
    }

    /// The session with `peer` was closed from its end, or nothing listens at its address.
    pub fn on_hang_up(&mut self, peer: NodeId) {
        if let Some(peer) = self.peers.get_mut(&peer) {
            (peer.hung_up, peer.full) = (true, false);
        }
    }

    pub fn unheard(&self, now_ms: u64) -> Vec<NodeId> {
        let silent = |peer: &Peer| peer.hung_up || now_ms > peer.heard_ms + self.lease_ms;
        self.peers.iter().filter(|(_, peer)| silent(peer)).map(|(&id, _)| id).collect()
    }

    /// The peers that have no room for more that they may not evict.
    pub fn full_peers(&self) -> impl Iterator<Item = NodeId> {
        self.peers.iter().filter(|(_, peer)| peer.full && !peer.absent).map(|(&id, _)| id)
    }

    pub fn hears_operator(&self, now_ms: u64) -> bool {
        self.operator_ms.is_some_and(|heard_ms| now_ms <= heard_ms + self.lease_ms)
    }

    /// Until when this node may answer for Async keys: while it hears the operator or any peer.
    pub fn async_until_ms(&self) -> u64 {
        self.backed_until_ms(self.peers.len().min(1), |_| true)
    }

    /// Until when it may answer for Sync keys: while it hears the operator, or is one of a majority. Absent
    /// peers do not count: they may be on a map from before the operator gave up on this node too.
    pub fn sync_until_ms(&self) -> u64 {
        self.backed_until_ms(self.peers.len().div_ceil(2), |peer| !peer.absent)
    }

    fn backed_until_ms(&self, peers_needed: usize, counts: impl Fn(&Peer) -> bool) -> u64 {
        let until_ms = |heard_ms: Option<u64>| heard_ms.map_or(0, |heard_ms| heard_ms + self.lease_ms);
        let Some(index) = peers_needed.checked_sub(1) else {
            // An absent node is alone in its map only because the others have gone, and more may come.
            return if self.absent { until_ms(self.operator_ms) } else { u64::MAX };
        };
        let mut trusted_ms: Vec<_> = self.peers.values().map(|peer| peer.trusted_ms.filter(|_| counts(peer))).collect();
        let by_peers = *trusted_ms.select_nth_unstable_by(index, |left, right| right.cmp(left)).1;
        until_ms(by_peers.max(self.operator_ms))
    }
}
