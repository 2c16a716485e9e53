//! A healthy cluster `shop`, for tests to spoil.

use std::sync::Arc;

use epsilon_control::report::Usage;
use epsilon_control::{Member, MemberState, NodeId, Ordinal, PartitionMap, data_budget_bytes};
use epsilon_planner::coordinator::{Record, Summary};
use serde_json::json;

use super::orders;
use crate::children::{names, shop};
use crate::conductor::{NodeStanding, Standing};
use crate::pods::PodFacts;

pub const GIB: u64 = 1 << 30;
pub const TEMPLATE_HASH: &str = "present";
pub const FINGERPRINT: u64 = 7;

pub fn pod(ordinal: Ordinal) -> PodFacts {
    PodFacts {
        name: names::pod("shop", ordinal),
        ordinal,
        uid: format!("pod-{ordinal}"),
        ready: true,
        template_hash: Some(TEMPLATE_HASH.to_owned()),
        requested_memory_bytes: GIB,
        memory_bytes: GIB,
        ..PodFacts::default()
    }
}

pub fn pod_with_volume(ordinal: Ordinal) -> PodFacts {
    PodFacts { has_volume: true, ..pod(ordinal) }
}

/// Three nodes at rest, each with this usage.
pub fn standing(usage: Usage) -> Standing {
    let member = |ordinal| Member {
        id: NodeId { ordinal, incarnation: 1 },
        address: ([10, 0, 0, 1], 1).into(),
        state: MemberState::Ready,
    };
    let map = PartitionMap { epoch: 1, members: (0..3).map(member).collect(), partitions: Vec::new() };
    let node = NodeStanding { settings_fingerprint: FINGERPRINT, usage };
    Standing {
        goal: orders::goal(&shop(json!({})), 3),
        record: Arc::new(Record { map, replicas: 3, replication_factor: 2, ..Record::default() }),
        summary: Summary {
            pods: 3,
            restart: None,
            awaited_spare: None,
            shortfall: None,
            fewest_copies: 2,
            short_of_copies: 0,
            moving: 0,
            progress_percent: 100,
            settled: true,
        },
        nodes: (0..3).map(|ordinal| (ordinal, node.clone())).collect(),
        warmed_up: true,
    }
}

/// Of a node with 1Gi.
pub fn usage(percent: u64) -> Usage {
    let budget_bytes = data_budget_bytes(GIB);
    Usage { budget_bytes, used_bytes: budget_bytes * percent / 100, ..Usage::default() }
}
