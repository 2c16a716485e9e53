//! The size that a cluster should have: the spec's, or the autoscaler's choice, which lives in status.

use std::time::Instant;

use epsilon_crds::{AutoscalingStatus, ValidAutoscaling, ValidCluster};
use epsilon_planner::autoscaler::{Autoscaler, Rules, ScaleDown, ScaleUp};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use crate::conductor::Standing;

pub struct Scaling {
    autoscaler: Autoscaler,
    /// `None` while autoscaling is off.
    status: Option<AutoscalingStatus>,
    started: Instant,
}

pub struct Announcement {
    pub reason: &'static str,
    pub explanation: String,
}

impl Scaling {
    pub fn resume(status: Option<AutoscalingStatus>) -> Self {
        Self { autoscaler: Autoscaler::default(), status, started: Instant::now() }
    }

    pub fn replicas(&self, cluster: &ValidCluster) -> u16 {
        let chosen = self.status.as_ref().filter(|_| cluster.autoscaling.is_some());
        chosen.and_then(|status| status.replicas.try_into().ok()).unwrap_or(cluster.replicas)
    }

    pub fn status(&self) -> Option<AutoscalingStatus> {
        self.status.clone()
    }

    pub fn plan(&mut self, cluster: &ValidCluster, standing: Option<&Standing>) -> Option<Announcement> {
        let Some(spec) = &cluster.autoscaling else {
            self.status = None;
            self.autoscaler.reset();
            return None;
        };
        let status = self.status.get_or_insert(AutoscalingStatus {
            replicas: cluster.replicas.clamp(spec.min_replicas, spec.max_replicas).into(),
            last_scale_time: None,
            memory_percent: 0,
            estimated_hit_ratio_gain_percent: 0,
        });
        let replicas = status.replicas as u16;
        // A cluster that is moving or short of a node misleads. Its bounds hold all the same.
        let at_rest = standing.filter(|standing| standing.summary.settled && standing.record.replicas == replicas);
        let usages: Vec<_> =
            at_rest.iter().flat_map(|standing| standing.nodes.values()).map(|node| &node.usage).collect();
        let now_ms = self.started.elapsed().as_millis() as u64;
        let verdict = self.autoscaler.observe(&rules(spec), replicas, cluster.replication_factor, &usages, now_ms);
        if !usages.is_empty() {
            status.memory_percent = verdict.memory_percent.round() as i32;
            status.estimated_hit_ratio_gain_percent = verdict.estimated_hit_ratio_gain_percent.round() as i32;
        }
        let decision = verdict.decision.filter(|_| !cluster.paused)?;
        status.replicas = decision.replicas.into();
        status.last_scale_time = jiff::Timestamp::now().round(jiff::Unit::Second).ok().map(Time);
        let reason = if decision.replicas > replicas { "ScaledUp" } else { "ScaledDown" };
        Some(Announcement { reason, explanation: decision.explanation })
    }
}

fn rules(spec: &ValidAutoscaling) -> Rules {
    Rules {
        min_replicas: spec.min_replicas,
        max_replicas: spec.max_replicas,
        scale_up: ScaleUp {
            memory_percent: spec.scale_up_memory_percent.into(),
            after_ms: spec.scale_up_after.as_millis() as u64,
            min_hit_ratio_gain_percent: spec.min_hit_ratio_gain_percent.into(),
        },
        scale_down: ScaleDown {
            memory_percent: spec.scale_down_memory_percent.into(),
            after_ms: spec.scale_down_after.as_millis() as u64,
        },
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::children::shop;
    use crate::reconciler::fixtures::{standing, usage};

    fn eager(paused: bool) -> ValidCluster {
        let scale_up = json!({"after": "0s", "minHitRatioGainPercent": 0});
        shop(json!({"paused": paused, "autoscaling": {"maxReplicas": 9, "scaleUp": scale_up}}))
    }

    #[test]
    fn a_full_cluster_grows_and_a_new_operator_keeps_the_choice() {
        let (mut scaling, cluster) = (Scaling::resume(None), eager(false));
        assert_eq!(scaling.plan(&cluster, Some(&standing(usage(95)))).unwrap().reason, "ScaledUp");
        assert!(scaling.replicas(&cluster) > 3);
        let mut successor = Scaling::resume(scaling.status());
        assert!(successor.plan(&cluster, None).is_none());
        assert_eq!(successor.replicas(&cluster), scaling.replicas(&cluster));
    }

    #[test]
    fn a_paused_or_moving_cluster_keeps_its_size() {
        let mut moving = standing(usage(95));
        moving.summary.settled = false;
        for (cluster, standing) in [(eager(true), standing(usage(95))), (eager(false), moving)] {
            let mut scaling = Scaling::resume(None);
            assert!(scaling.plan(&cluster, Some(&standing)).is_none());
            assert_eq!(scaling.replicas(&cluster), 3);
        }
    }

    #[test]
    fn the_size_follows_the_bounds_and_returns_to_the_spec_when_autoscaling_ends() {
        let mut scaling = Scaling::resume(None);
        let size = |autoscaling: Value| {
            let cluster = shop(json!({"autoscaling": autoscaling}));
            scaling.plan(&cluster, None);
            (scaling.replicas(&cluster), scaling.status().is_some())
        };
        let specs = [json!({"minReplicas": 5, "maxReplicas": 9}), json!({"maxReplicas": 4}), Value::Null];
        assert_eq!(specs.map(size), [(5, true), (4, true), (3, false)]);
    }
}
