//! Paces the status of a rebalance. Each map changes its counts, and a write costs the API server more than the map's.

use std::time::{Duration, Instant};

use epsilon_crds::{CacheClusterStatus, NodeStatus, PartitionsStatus};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

use super::health::REBALANCING;

const PACE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Pace {
    changed_at: Option<Instant>,
}

impl Pace {
    /// The status to show: `latest`, unless it has only got further since `shown`, a moment ago.
    pub fn offer(
        &mut self,
        latest: CacheClusterStatus,
        shown: &CacheClusterStatus,
        now: Instant,
    ) -> CacheClusterStatus {
        let is_soon = self.changed_at.is_some_and(|changed_at| now < changed_at + PACE);
        let goes_on = [&latest, shown].iter().all(|status| status.phase.starts_with(REBALANCING));
        if is_soon && goes_on && without_counts(&latest) == without_counts(shown) {
            return shown.clone();
        }
        if latest != *shown {
            self.changed_at = Some(now);
        }
        latest
    }
}

fn without_counts(status: &CacheClusterStatus) -> CacheClusterStatus {
    let condition = |condition: &Condition| Condition { message: String::new(), ..condition.clone() };
    let node = |node: &NodeStatus| NodeStatus { primaries: 0, copies: 0, ..node.clone() };
    CacheClusterStatus {
        phase: String::new(),
        conditions: status.conditions.iter().map(condition).collect(),
        partitions: PartitionsStatus { moving: 0, ..status.partitions.clone() },
        nodes: status.nodes.iter().map(node).collect(),
        ..status.clone()
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::conditions::Health;

    fn moving(partitions: i32) -> CacheClusterStatus {
        let health = Health::reconciling(REBALANCING, format!("{partitions} partitions are moving"));
        CacheClusterStatus {
            conditions: health.conditions(&[], 1, Timestamp::UNIX_EPOCH),
            nodes: vec![NodeStatus { primaries: partitions, copies: partitions, ..NodeStatus::default() }],
            phase: format!("{REBALANCING} {}%", 100 - partitions),
            partitions: PartitionsStatus { moving: partitions, ..PartitionsStatus::default() },
            ..CacheClusterStatus::default()
        }
    }

    #[test]
    fn progress_waits_for_the_pace_and_other_news_does_not() {
        let (mut pace, start, mut shown) = (Pace::default(), Instant::now(), CacheClusterStatus::default());
        let offers = [
            (moving(90), 0),
            (moving(80), 4),
            (moving(70), 5),
            (CacheClusterStatus { ready_replicas: 1, ..moving(60) }, 6),
            (CacheClusterStatus { ready_replicas: 1, phase: "Running".to_owned(), ..moving(0) }, 7),
        ];
        let counts = offers.map(|(latest, second)| {
            shown = pace.offer(latest, &shown, start + Duration::from_secs(second));
            shown.partitions.moving
        });
        assert_eq!(counts, [90, 90, 70, 60, 0]);
    }
}
