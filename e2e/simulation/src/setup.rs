//! What stays the same throughout one run. Small logs and slow copies make rare states common.

use epsilon_control::Partitioning;
use epsilon_planner::coordinator::Goal;

use crate::agenda::Agenda;

pub const MAX_REPLICAS: u16 = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Weather {
    /// Only planned changes. No key may be lost, and no request may fail.
    Calm,
    /// One node fails at a time, in a cluster that has copies. The others must soon serve everything.
    LoneFaults,
    /// Any change and any fault, overlapping.
    Storm,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub weather: Weather,
    pub partitioning: Partitioning,
    pub first_goal: Goal,
    /// `failover.after`.
    pub lease_ms: u64,
    pub max_latency_ms: u64,
    pub max_log_bytes: usize,
    pub copy_bytes_per_tick: i64,
    /// The factor of the policy that keeps fewer copies than the cluster.
    pub thin_factor: u8,
    /// The nodes report that they are full, so single copies move to spare pods.
    pub is_full: bool,
}

impl Setup {
    pub fn draw(agenda: &mut Agenda) -> Self {
        use Weather::{Calm, LoneFaults, Storm};
        let weather = agenda.pick(&[Calm, Calm, LoneFaults, Storm, Storm, Storm]);
        let least = if weather == LoneFaults { 2 } else { 1 };
        let (partitions, lease_ms) = (agenda.pick(&[2, 4, 8, 8, 16]), agenda.pick(&[1000, 2000]));
        Self {
            weather,
            partitioning: Partitioning::new(partitions).expect("each choice is a power of two"),
            first_goal: Goal {
                replicas: agenda.random.u16(least..=5),
                replication_factor: agenda.pick(&[least as u8, 2, 2, 3]),
                partitions,
                paused: false,
                durable: false,
                failover_after_ms: lease_ms,
                replace_after_ms: agenda.pick(&[3000, 8000, 60_000]),
            },
            lease_ms,
            max_latency_ms: agenda.pick(&[1, 5, 30]),
            max_log_bytes: if weather == Calm { 1 << 20 } else { agenda.pick(&[400, 3000, 1 << 20]) },
            copy_bytes_per_tick: agenda.pick(&[40, 200, 10_000]),
            thin_factor: agenda.pick(&[1, 2]),
            is_full: agenda.random.bool(),
        }
    }
}
