//! The one thing that most needs saying about a cluster.

use epsilon_control::MemberState;
use epsilon_planner::coordinator::AwaitedSpare;

use super::{DISK_FAILED, Scene};
use crate::children::names;
use crate::conditions::{Activity, Health};
use crate::conductor::Standing;
use crate::pods::FailureKind;

pub const REBALANCING: &str = "Rebalancing";

/// The phase is for `kubectl get`.
pub fn with_phase(scene: &Scene<'_>, was_ready: bool) -> (Health, String) {
    let health = judge(scene, was_ready);
    let phase = match (health.reason, scene.standing) {
        (REBALANCING, Some(standing)) => format!("{REBALANCING} {}%", standing.summary.progress_percent),
        (reason, _) if health.activity == Activity::Stalled => format!("Stalled: {reason}"),
        (reason, _) => reason.to_owned(),
    };
    (health, phase)
}

fn judge(scene: &Scene<'_>, was_ready: bool) -> Health {
    if let Some(stall) = &scene.stall {
        return stall.clone();
    }
    let awaited_spare = scene.standing.and_then(|standing| standing.summary.awaited_spare);
    let dispensable = awaited_spare.filter(|awaited| !awaited.is_required).map(|awaited| awaited.spare.ordinal);
    let mut needed_pods = scene.pods.iter().filter(|pod| !pod.terminating && Some(pod.ordinal) != dispensable);
    if let Some(failure) = needed_pods.find_map(|pod| pod.failure.as_ref()) {
        return match failure.kind {
            FailureKind::VolumeUnbound => Health::reconciling(failure.kind.reason(), &failure.message),
            kind => Health::stalled("PodFailing", format!("{}: {}", kind.reason(), failure.message)),
        };
    }
    if let Some(trouble) = scene.trouble {
        return Health::reconciling("MapNotStored", trouble);
    }
    let Some(standing @ Standing { summary, record, .. }) = scene.standing else {
        return Health::reconciling("Updating", "The operator is taking in the spec");
    };
    if let Some(shortfall) = &summary.shortfall {
        return Health::stalled("WouldNotFit", format!("Not scaling in: {shortfall}"));
    }
    let size = usize::from(record.replicas);
    let pods_ready = scene.pods.len() == size && scene.pods.iter().all(|pod| pod.ready && !pod.terminating);
    // A policy's change alters the settings too, and that is for the policy's own status to follow.
    let configured = was_ready || standing.all_apply(scene.settings_fingerprint);
    let absent = record.map.members.iter().filter(|member| member.state == MemberState::Absent).count();
    let failed_disk = scene
        .pods
        .iter()
        .find_map(|pod| Some(disk_failure_message(&pod.name, standing.nodes.get(&pod.ordinal)?.disk_failure()?)));
    let health = match () {
        () if record.targets.is_empty() && scene.replicas > 0 && !summary.settled => {
            Health::reconciling("Starting", "Waiting for the first nodes")
        }
        () if absent > 0 => Health::reconciling("Degraded", format!("{absent} of {size} nodes are down")),
        () if let Some(AwaitedSpare { spare, .. }) = awaited_spare => {
            let [spare, node] = [spare.ordinal, spare.for_node.ordinal].map(|it| names::pod(&scene.cluster.name, it));
            let message = format!("Waiting for the spare pod {spare}: the others have no room for the keys of {node}");
            Health::reconciling("WaitingForSpare", message)
        }
        () if scene.cluster.paused && summary.short_of_copies == 0 && scene.pods.iter().all(|pod| pod.ready) => {
            Health::ready("Paused", "Serving; scaling, rollouts and rebalancing are paused")
        }
        () if scene.outdated_pods > 0 => {
            Health::reconciling("RollingOut", format!("{} pods have yet to be restarted", scene.outdated_pods))
        }
        () if summary.moving > 0 => {
            Health::reconciling(REBALANCING, format!("{} partitions are moving", summary.moving))
        }
        () if scene.resizing => Health::reconciling("Resizing", "The pods' memory is changing in place"),
        () if !(summary.settled && pods_ready && configured) => {
            Health::reconciling("WaitingForNodes", format!("Waiting for exactly {} ready nodes", scene.replicas))
        }
        () if size == 0 => Health::ready("ScaledToZero", "The cluster has no nodes, as the spec asks"),
        () => {
            Health::ready("Running", format!("{size} nodes hold {} copies of every partition", summary.fewest_copies))
        }
    };
    // Trouble with a volume can last, and must not hide a failover or a rollout meanwhile.
    let of_volumes = scene.volumes.clone().or(failed_disk.map(|message| Health::ready(DISK_FAILED, message)));
    of_volumes.filter(|_| health.ready).unwrap_or(health)
}

pub fn disk_failure_message(pod: &str, cause: &str) -> String {
    format!("The disk of {pod} is out of service, and it serves from memory until it is restarted: {cause}")
}
