//! A cache node's pod, with `spec.podTemplate` merged over it.

use epsilon_control::INTERNAL_PORT;
use epsilon_crds::ValidCluster;
use jiff::Timestamp;
use k8s_openapi::DeepMerge;
use k8s_openapi::api::core::v1::{PodTemplateSpec, ResourceRequirements};
use serde::Deserialize;
use serde_json::{Value, json};

use super::metadata::{child_labels, node_labels, node_selector};
use super::names::{self, CLUSTER_UID_VARIABLE, DATA_VOLUME, NODE_CONTAINER, TEMPLATE_HASH_ANNOTATION};
use super::service::CLIENT_PORTS;
use crate::digest::short_digest;
use crate::platform::Platform;

pub(super) const NODE_PROGRAM: &str = "/usr/local/bin/epsilon-node";
const TLS_VOLUME: &str = "internal-tls";
const TLS_DIRECTORY: &str = "/var/run/epsilon/internal-tls";
/// What a stopping node is given beyond the time to copy its data.
const STOP_SECONDS: u64 = 30;
/// The part of that which may go to waiting for a spare.
const SPARE_SECONDS: i64 = 20;
const MAX_GRACE_SECONDS: u64 = 3600;
const DATA_DIRECTORY: &str = "/data";
/// Any group would do: the kubelet gives it the volume, and adds it to the process, whatever its UID.
const VOLUME_GROUP: u32 = 65532;

pub(super) fn pod_template(cluster: &ValidCluster, platform: &Platform) -> serde_json::Result<PodTemplateSpec> {
    let image = cluster.image.as_deref().unwrap_or(&platform.node_image);
    let mut template = PodTemplateSpec::deserialize(generated(cluster, image))?;
    if cluster.l3.is_some() {
        template.merge_from(PodTemplateSpec::deserialize(disk(platform))?);
    }
    if let Some(secret) = certificate_secret(cluster) {
        template.merge_from(PodTemplateSpec::deserialize(secret_directory("client-tls", &secret, "CACHE_TLS_DIR"))?);
    }
    if let Some(secret) = cluster.l3.as_ref().and_then(|l3| l3.keys_secret_name.as_ref()) {
        template.merge_from(PodTemplateSpec::deserialize(secret_directory(
            "disk-keys",
            secret,
            "CACHE_DISK_KEYS_DIR",
        ))?);
    }
    template.merge_from(PodTemplateSpec::deserialize(&cluster.pod_template)?);

    // Memory, and what follows from it, goes in after the hash is taken, because a running pod can be resized.
    let hash = short_digest(&template);
    template.spec.get_or_insert_default().termination_grace_period_seconds.get_or_insert(grace_seconds(cluster));
    let ResourceRequirements { requests, limits, .. } = node_resources(&mut template);
    for amounts in [requests, limits] {
        amounts.get_or_insert_default().insert("memory".to_owned(), cluster.memory.clone());
    }
    let annotations = template.metadata.get_or_insert_default().annotations.get_or_insert_default();
    annotations.insert(TEMPLATE_HASH_ANNOTATION.to_owned(), hash);
    Ok(template)
}

/// That of the client ports, if they have TLS.
pub(super) fn certificate_secret(cluster: &ValidCluster) -> Option<String> {
    Some(cluster.tls.as_ref()?.secret_name.clone().unwrap_or_else(|| names::issued_secret(&cluster.name)))
}

/// Twice the time that a full node takes to hand off single copies. It exits as soon as it has, but a larger figure is
/// not free: deleting a namespace takes half of it whatever the pods do.
fn grace_seconds(cluster: &ValidCluster) -> i64 {
    let held_bytes = cluster.memory_bytes + cluster.l3.as_ref().map_or(0, |l3| l3.size_bytes);
    (STOP_SECONDS + 2 * held_bytes.div_ceil(cluster.copy_bytes_per_second)).min(MAX_GRACE_SECONDS) as i64
}

/// Whether a pod that will be killed then could wait a little longer, and still hand off single copies.
pub fn has_time_to_stop(cluster: &ValidCluster, killed_at: Timestamp, now: Timestamp) -> bool {
    killed_at.duration_since(now).as_secs() > grace_seconds(cluster) - SPARE_SECONDS
}

/// A merge adds containers at the end, so the node's is the first.
fn node_resources(template: &mut PodTemplateSpec) -> &mut ResourceRequirements {
    template.spec.get_or_insert_default().containers[0].resources.get_or_insert_default()
}

/// Any change here restarts every cache pod once the operator is upgraded.
fn generated(cluster: &ValidCluster, image: &str) -> Value {
    let mut labels = child_labels(&cluster.name);
    labels.extend(node_labels(&cluster.name));
    let nodes = node_selector(&cluster.name);
    json!({
        "metadata": {"labels": labels, "annotations": {"kubectl.kubernetes.io/default-container": NODE_CONTAINER}},
        "spec": {
            "containers": [container(cluster, image)],
            "volumes": [{
                "name": TLS_VOLUME,
                "secret": {"secretName": names::node_secret(&cluster.name), "defaultMode": 0o444},
            }],
            "automountServiceAccountToken": false,
            // A Service named `cache` would otherwise set CACHE_PORT.
            "enableServiceLinks": false,
            "securityContext": confinement().0,
            "topologySpreadConstraints": [{
                "topologyKey": "kubernetes.io/hostname",
                "maxSkew": 1,
                "whenUnsatisfiable": "ScheduleAnyway",
                "labelSelector": nodes,
            }],
            // As a second constraint, zones would turn off the first on every host that has no zone label.
            "affinity": {"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [{
                "weight": 100,
                "podAffinityTerm": {"topologyKey": "topology.kubernetes.io/zone", "labelSelector": nodes},
            }]}},
        },
    })
}

/// The volume's size is not here but in the node's settings, because it grows under a running pod.
fn disk(platform: &Platform) -> Value {
    json!({"spec": {
        "containers": [{
            "name": NODE_CONTAINER,
            "env": [{"name": "CACHE_DATA_DIR", "value": DATA_DIRECTORY}],
            "volumeMounts": [{"name": DATA_VOLUME, "mountPath": DATA_DIRECTORY}],
        }],
        "securityContext": {
            "fsGroup": (!platform.assigns_volume_group).then_some(VOLUME_GROUP),
            "fsGroupChangePolicy": "OnRootMismatch",
        },
    }})
}

/// The node follows the files, so a change in the Secret needs no restart.
fn secret_directory(volume: &str, secret: &str, variable: &str) -> Value {
    let directory = format!("/var/run/epsilon/{volume}");
    json!({"spec": {
        "containers": [{
            "name": NODE_CONTAINER,
            "env": [{"name": variable, "value": directory}],
            "volumeMounts": [{"name": volume, "mountPath": directory, "readOnly": true}],
        }],
        "volumes": [{"name": volume, "secret": {"secretName": secret, "defaultMode": 0o444}}],
    }})
}

/// The security contexts of a pod and of its container, for `restricted` Pod Security. No UID is named, so a platform
/// may assign any.
pub(super) fn confinement() -> (Value, Value) {
    (
        json!({"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}}),
        json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}}),
    )
}

fn container(cluster: &ValidCluster, image: &str) -> Value {
    let ports = CLIENT_PORTS.into_iter().chain([("internal", INTERNAL_PORT)]);
    let ports = ports.map(|(name, port)| json!({"name": name, "containerPort": port, "protocol": "TCP"}));
    json!({
        "name": NODE_CONTAINER,
        "image": image,
        "imagePullPolicy": "IfNotPresent",
        "command": [NODE_PROGRAM, "serve"],
        "env": [
            {"name": CLUSTER_UID_VARIABLE, "value": cluster.uid},
            {"name": "CACHE_POD_NAME", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}},
            {"name": "CACHE_ANNOUNCE", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}},
            {"name": "CACHE_PARTITIONS", "value": cluster.partitions.to_string()},
            {"name": "CACHE_THREADS", "value": cluster.threads.to_string()},
            {"name": "CACHE_INTERNAL_TLS_DIR", "value": TLS_DIRECTORY},
            {"name": "CACHE_MEMORY", "valueFrom": {"resourceFieldRef": {"resource": "limits.memory", "divisor": "1"}}},
        ],
        "ports": ports.collect::<Vec<_>>(),
        "resources": {"requests": {"cpu": cluster.cpu}},
        "volumeMounts": [{"name": TLS_VOLUME, "mountPath": TLS_DIRECTORY, "readOnly": true}],
        // Readiness paces every rollout and drain.
        "readinessProbe": {
            "httpGet": {"path": "/readyz", "port": "http"},
            "periodSeconds": 1,
            "timeoutSeconds": 2,
            "failureThreshold": 3,
        },
        // A restart empties the node, and failover does not wait for one, so there is no hurry. But a process that
        // has hung will hand nothing off, and need not be given the time to.
        "livenessProbe": {
            "httpGet": {"path": "/healthz", "port": "http"},
            "periodSeconds": 10,
            "timeoutSeconds": 5,
            "failureThreshold": 12,
            "terminationGracePeriodSeconds": 10,
        },
        "securityContext": confinement().1,
        "terminationMessagePolicy": "FallbackToLogsOnError",
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::children::{platform, shop};

    fn merged(overlay: Value) -> serde_json::Result<Value> {
        pod_template(&shop(json!({"podTemplate": overlay})), &platform("epsilon:1")).map(|template| json!(template))
    }

    #[test]
    fn no_generated_field_is_unknown_to_kubernetes() {
        let written = generated(&shop(json!({})), "epsilon:1");
        assert_eq!(json!(PodTemplateSpec::deserialize(&written).unwrap()), written);
    }

    #[test]
    fn an_overlay_adds_to_the_pod_and_to_the_container_of_the_same_name() {
        let node = json!({"name": "cache", "env": [{"name": "RUST_LOG", "value": "debug"}],
            "resources": {"limits": {"cpu": "2"}}});
        let spec =
            json!({"containers": [{"name": "proxy", "image": "proxy:1"}, node], "securityContext": {"runAsUser": 7}});
        let pod = merged(json!({"metadata": {"labels": {"team": "web"}}, "spec": spec})).unwrap();

        let (node, proxy) = (&pod["spec"]["containers"][0], &pod["spec"]["containers"][1]);
        assert_eq!((&node["image"], &proxy["image"]), (&json!("epsilon:1"), &json!("proxy:1")));
        assert_eq!(node["env"][0]["value"], "uid-1");
        assert_eq!(node["env"].as_array().unwrap().last().unwrap()["name"], "RUST_LOG");
        assert_eq!(node["resources"]["limits"], json!({"cpu": "2", "memory": "1Gi"}));
        assert_eq!(node["resources"]["requests"], json!({"cpu": "250m", "memory": "1Gi"}));
        assert_eq!(pod["spec"]["securityContext"]["runAsUser"], 7);
        assert_eq!(pod["spec"]["securityContext"]["runAsNonRoot"], true);
        assert_eq!(pod["metadata"]["labels"]["team"], "web");
    }

    #[test]
    fn a_volume_is_mounted_for_a_group_that_the_platform_or_the_overlay_may_choose() {
        let pod = |assigns_volume_group, overlay: Value| {
            let cluster = shop(json!({"l3": {"size": "1Gi"}, "podTemplate": {"spec": {"securityContext": overlay}}}));
            let platform = Platform { assigns_volume_group, ..platform("epsilon:1") };
            json!(pod_template(&cluster, &platform).unwrap().spec)
        };
        let node = &pod(false, json!({}))["containers"][0];
        assert_eq!(node["volumeMounts"][1], json!({"name": "data", "mountPath": "/data"}));
        assert!(node["env"].as_array().unwrap().contains(&json!({"name": "CACHE_DATA_DIR", "value": "/data"})));
        let pods = [pod(false, json!({})), pod(true, json!({})), pod(false, json!({"fsGroup": 7}))];
        assert_eq!(pods.map(|mut pod| pod["securityContext"]["fsGroup"].take()), [json!(65532), Value::Null, json!(7)]);
    }

    #[test]
    fn a_stopping_pod_has_time_for_the_first_twenty_seconds_of_a_whole_grace_period() {
        let cluster = shop(json!({"memory": "1Gi", "rebalance": {"bytesPerSecond": "100Mi"}}));
        let has_time = |left| has_time_to_stop(&cluster, Timestamp::from_second(left).unwrap(), Timestamp::UNIX_EPOCH);
        assert_eq!(grace_seconds(&cluster), 52);
        assert_eq!([52, 33, 32, 15, -1].map(has_time), [true, true, false, false, false]);
    }
}
