//! A pod as plain values.

use std::net::IpAddr;

use epsilon_control::Ordinal;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::{
    ContainerStateTerminated, ContainerStatus, Pod, PodCondition, PodStatus, ResourceRequirements,
};
use kube::ResourceExt;

use crate::children::metadata::{cluster_label_of, controller_of};
use crate::children::names::{self, CLUSTER_UID_VARIABLE, NODE_CONTAINER, TEMPLATE_HASH_ANNOTATION};
use crate::quantity;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PodFacts {
    pub namespace: String,
    pub name: String,
    pub ordinal: Ordinal,
    pub uid: String,
    /// The cluster that the pod was made for. A cluster that is deleted and applied again has a new UID.
    pub cluster_uid: String,
    /// `None` until the pod has an address, and again once it has ended and the address may be another's.
    pub ip: Option<IpAddr>,
    /// The Kubernetes node, once the pod is scheduled.
    pub host: Option<String>,
    pub ready: bool,
    pub terminating: bool,
    /// The end of a terminating pod's grace period.
    pub killed_at: Option<Timestamp>,
    /// Its containers have stopped for good, as after an eviction by the kubelet.
    pub ended: bool,
    /// It has no controller, as while its StatefulSet is being replaced.
    pub orphaned: bool,
    /// It mounts its claim, for L3.
    pub has_volume: bool,
    pub template_hash: Option<String>,
    /// The limit in the pod's spec.
    pub requested_memory_bytes: u64,
    /// The limit that the kubelet has put in force; the spec's, until it reports one.
    pub memory_bytes: u64,
    pub resize: Resize,
    pub failure: Option<Failure>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Resize {
    /// The memory in force is what the spec asks for.
    #[default]
    Settled,
    InProgress,
    /// The host has no room just now, or the kubelet met an error. It keeps trying, perhaps for ever.
    Blocked(String),
    /// It will never happen on this host.
    Infeasible(String),
}

/// Why a pod is not running, where waiting alone is unlikely to help.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub kind: FailureKind,
    /// A sentence that names the pod.
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    Unschedulable,
    /// The scheduler cannot tell a volume that is being made from one that never will be.
    VolumeUnbound,
    ImageUnavailable,
    CannotStart,
    Crashing,
}

impl FailureKind {
    /// Whether the pod has found a host, and cannot run there.
    pub fn is_of_container(self) -> bool {
        !matches!(self, Self::Unschedulable | Self::VolumeUnbound)
    }

    /// For a condition or an Event.
    pub fn reason(self) -> &'static str {
        match self {
            Self::Unschedulable => "Unschedulable",
            Self::VolumeUnbound => "VolumeUnbound",
            Self::ImageUnavailable => "ImageUnavailable",
            Self::CannotStart => "CannotStart",
            Self::Crashing => "Crashing",
        }
    }
}

impl PodFacts {
    /// `None` for a pod that has a node's labels but is not one, such as a copy made for debugging.
    pub fn read(pod: &Pod) -> Option<Self> {
        let (name, spec) = (pod.name_any(), pod.spec.as_ref()?);
        let container = spec.containers.iter().find(|container| container.name == NODE_CONTAINER)?;
        let cluster_uid = container.env.iter().flatten().find(|variable| variable.name == CLUSTER_UID_VARIABLE)?;
        let no_status = PodStatus::default();
        let status = pod.status.as_ref().unwrap_or(&no_status);
        let running = status.container_statuses.iter().flatten().find(|container| container.name == NODE_CONTAINER);
        let requested_memory_bytes = memory_limit(container.resources.as_ref()).unwrap_or_default();
        let memory_bytes =
            running.and_then(|running| memory_limit(running.resources.as_ref())).unwrap_or(requested_memory_bytes);
        let has_ended = matches!(status.phase.as_deref(), Some("Failed" | "Succeeded"));
        let mut claims = spec.volumes.iter().flatten().filter_map(|volume| volume.persistent_volume_claim.as_ref());
        Some(Self {
            namespace: pod.namespace()?,
            ordinal: names::ordinal_of(cluster_label_of(&pod.metadata)?, &name)?,
            uid: pod.uid()?,
            cluster_uid: cluster_uid.value.clone()?,
            ip: status.pod_ip.as_ref().filter(|_| !has_ended).and_then(|ip| ip.parse().ok()),
            host: spec.node_name.clone(),
            ready: condition(status, "Ready", "True").is_some(),
            terminating: pod.metadata.deletion_timestamp.is_some(),
            killed_at: pod.metadata.deletion_timestamp.as_ref().map(|time| time.0),
            ended: has_ended,
            orphaned: controller_of(&pod.metadata).is_none(),
            has_volume: claims.any(|claim| claim.claim_name == names::claim(&name)),
            template_hash: pod.annotations().get(TEMPLATE_HASH_ANNOTATION).cloned(),
            requested_memory_bytes,
            memory_bytes,
            resize: if memory_bytes == requested_memory_bytes { Resize::Settled } else { unsettled_resize(status) },
            failure: failure(status).map(|(kind, cause)| Failure { kind, message: format!("Pod {name} {cause}") }),
            name,
        })
    }
}

fn memory_limit(resources: Option<&ResourceRequirements>) -> Option<u64> {
    quantity::bytes(resources?.limits.as_ref()?.get("memory")?)
}

fn condition<'a>(status: &'a PodStatus, kind: &str, value: &str) -> Option<&'a PodCondition> {
    status.conditions.iter().flatten().find(|condition| condition.type_ == kind && condition.status == value)
}

/// The condition's message, if it is there for this reason.
fn explained(condition: Option<&PodCondition>, reason: &str) -> Option<String> {
    let condition = condition.filter(|condition| condition.reason.as_deref() == Some(reason))?;
    Some(condition.message.clone().unwrap_or_else(|| reason.to_owned()))
}

fn unsettled_resize(status: &PodStatus) -> Resize {
    let (pending, begun) =
        (condition(status, "PodResizePending", "True"), condition(status, "PodResizeInProgress", "True"));
    match explained(pending, "Infeasible") {
        Some(message) => Resize::Infeasible(message),
        None => {
            explained(pending, "Deferred").or(explained(begun, "Error")).map_or(Resize::InProgress, Resize::Blocked)
        }
    }
}

fn failure(status: &PodStatus) -> Option<(FailureKind, String)> {
    if let Some(message) = explained(condition(status, "PodScheduled", "False"), "Unschedulable") {
        let is_unbound = message.contains("unbound immediate PersistentVolumeClaims");
        let kind = if is_unbound { FailureKind::VolumeUnbound } else { FailureKind::Unschedulable };
        return Some((kind, format!("cannot be scheduled: {message}")));
    }
    status.init_container_statuses.iter().chain(&status.container_statuses).flatten().find_map(container_failure)
}

/// The kubelet alternates between a failure and its back-off. Both get the same words, so that status holds still.
fn container_failure(container: &ContainerStatus) -> Option<(FailureKind, String)> {
    let (name, state) = (&container.name, container.state.as_ref()?);
    let crashing = |ended: &ContainerStateTerminated| {
        let (reason, code) = (ended.reason.as_deref().unwrap_or("Error"), ended.exit_code);
        let cause =
            refusal(ended).filter(|_| name == NODE_CONTAINER).map(|line| format!(": {line}")).unwrap_or_default();
        (FailureKind::Crashing, format!("keeps losing its container {name}: {reason}, exit code {code}{cause}"))
    };
    if let Some(ended) = &state.terminated {
        return (ended.exit_code != 0 && container.restart_count > 0).then(|| crashing(ended));
    }
    let waiting = state.waiting.as_ref()?;
    match waiting.reason.as_deref()? {
        "ErrImagePull" | "ImagePullBackOff" | "ErrImageNeverPull" | "InvalidImageName" | "RegistryUnavailable" => {
            Some((FailureKind::ImageUnavailable, format!("cannot pull the image {}", container.image)))
        }
        "CrashLoopBackOff" => container.last_state.as_ref()?.terminated.as_ref().map(crashing),
        reason @ ("CreateContainerConfigError" | "CreateContainerError" | "RunContainerError") => {
            let message = waiting.message.as_deref().unwrap_or(reason);
            Some((FailureKind::CannotStart, format!("cannot start its container {name}: {message}")))
        }
        _ => None,
    }
}

/// A node that will not start says why in a last line of plain text. The lines of JSON before it may name keys.
fn refusal(ended: &ContainerStateTerminated) -> Option<&str> {
    ended.message.as_ref()?.lines().last().filter(|line| ended.exit_code == 1 && !line.ends_with('}'))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::children::{platform, shop, statefulset};

    /// Of the pod that the StatefulSet would make.
    fn facts(status: Value) -> PodFacts {
        let mut pod = json!(statefulset(&shop(json!({})), &platform("epsilon:1"), 3).unwrap().spec.unwrap().template);
        for (field, value) in [("name", "shop-2"), ("namespace", "retail"), ("uid", "pod-uid")] {
            pod["metadata"][field] = value.into();
        }
        pod["status"] = status;
        PodFacts::read(&serde_json::from_value(pod).unwrap()).unwrap()
    }

    #[test]
    fn a_running_pod_gives_its_identity_and_address() {
        let pod = facts(json!({"podIP": "fd00::7", "conditions": [{"type": "Ready", "status": "True"}]}));
        assert_eq!((pod.ordinal, &*pod.cluster_uid, pod.ip), (2, "uid-1", "fd00::7".parse().ok()));
        assert_eq!((pod.memory_bytes, pod.resize, pod.failure), (1 << 30, Resize::Settled, None));
        assert!(pod.ready && !pod.terminating && pod.template_hash.is_some());
    }

    #[test]
    fn a_pod_that_has_ended_has_no_address() {
        assert_eq!(facts(json!({"podIP": "10.0.0.7", "phase": "Failed"})).ip, None);
    }

    #[test]
    fn until_a_resize_is_done_the_old_memory_counts() {
        for (kind, reason, expected) in [
            ("Ready", "", Resize::InProgress),
            ("PodResizeInProgress", "Error", Resize::Blocked("why".to_owned())),
            ("PodResizePending", "Deferred", Resize::Blocked("why".to_owned())),
            ("PodResizePending", "Infeasible", Resize::Infeasible("why".to_owned())),
        ] {
            let pod = facts(json!({
                "conditions": [{"type": kind, "status": "True", "reason": reason, "message": "why"}],
                "containerStatuses": [{"name": "cache", "resources": {"limits": {"memory": "512Mi"}}}],
            }));
            assert_eq!((pod.memory_bytes, pod.requested_memory_bytes, pod.resize), (512 << 20, 1 << 30, expected));
        }
    }

    #[test]
    fn a_failure_is_named_and_an_ordinary_start_is_not_one() {
        let waiting = |reason| {
            let last = json!({"terminated": {"reason": "OOMKilled", "exitCode": 137}});
            let container = json!({"name": "cache", "image": "typo:1", "state": {"waiting": {"reason": reason}}, "lastState": last});
            facts(json!({"containerStatuses": [container]})).failure.map(|failure| failure.message)
        };
        assert_eq!(waiting("ContainerCreating"), None);
        assert_eq!(waiting("ErrImagePull").unwrap(), "Pod shop-2 cannot pull the image typo:1");
        assert_eq!(waiting("ImagePullBackOff"), waiting("ErrImagePull"));
        assert!(waiting("CrashLoopBackOff").unwrap().ends_with("OOMKilled, exit code 137"));

        let unschedulable = json!({"type": "PodScheduled", "status": "False", "reason": "Unschedulable"});
        assert_eq!(facts(json!({"conditions": [unschedulable]})).failure.unwrap().kind, FailureKind::Unschedulable);
        let mut unbound = unschedulable;
        unbound["message"] = "0/3 nodes are available: pod has unbound immediate PersistentVolumeClaims.".into();
        assert_eq!(facts(json!({"conditions": [unbound]})).failure.unwrap().kind, FailureKind::VolumeUnbound);
    }
}
