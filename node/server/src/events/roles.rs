//! Which nodes consume a source. Each works it out from the map, so nothing is negotiated.

use std::time::Duration;

use epsilon_control::{Member, MemberState, NodeId, PartitionMap};
use epsilon_events::Role;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A node that is relieved stands by for this long, while those that relieve it connect.
const LINGER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Duty {
    last_held: Option<Instant>,
}

impl Duty {
    pub fn role(&mut self, rank: usize, patience: Duration, now: Instant) -> Role {
        if rank <= 1 {
            self.last_held = Some(now);
        }
        match self.last_held {
            Some(_) if rank == 0 => Role::Leader,
            Some(held) if now < held + LINGER => Role::Standby(patience),
            _ => Role::Idle,
        }
    }
}

/// How many members come before this node. By rendezvous hashing, sources spread over the nodes, and the loss of a
/// leader promotes its standby.
pub fn rank(map: &PartitionMap, source: &str, node: NodeId) -> usize {
    let place = |member: &Member| {
        let fitness = match member.state {
            MemberState::Ready => 0,
            MemberState::Joining => 1,
            MemberState::Released => 2,
            MemberState::Absent => 3,
        };
        (fitness, xxh3_64_with_seed(source.as_bytes(), member.id.ordinal.into()))
    };
    let Some(own) = map.member(node).map(place) else { return usize::MAX };
    map.members.iter().filter(|member| place(member) < own).count()
}
