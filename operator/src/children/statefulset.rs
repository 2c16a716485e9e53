//! The StatefulSet. It only keeps pods in being: the operator decides when each one restarts.

use epsilon_crds::ValidCluster;
use k8s_openapi::api::apps::v1::{StatefulSet, StatefulSetSpec, StatefulSetUpdateStrategy};

use super::metadata::{child_metadata, node_selector};
use super::names::{self, TEMPLATE_HASH_ANNOTATION};
use super::pod::{PodTemplateError, pod_template};

/// `replicas` is not the spec's while nodes that are to go still hold partitions.
pub fn statefulset(cluster: &ValidCluster, image: &str, replicas: u16) -> Result<StatefulSet, PodTemplateError> {
    Ok(StatefulSet {
        metadata: child_metadata(cluster, cluster.name.clone()),
        spec: Some(StatefulSetSpec {
            replicas: Some(replicas.into()),
            selector: node_selector(&cluster.name),
            service_name: Some(names::headless_service(&cluster.name)),
            pod_management_policy: Some("Parallel".to_owned()),
            update_strategy: Some(StatefulSetUpdateStrategy {
                type_: Some("OnDelete".to_owned()),
                rolling_update: None,
            }),
            template: pod_template(cluster, image)?,
            ..StatefulSetSpec::default()
        }),
        status: None,
    })
}

/// What a pod made from this StatefulSet carries. One that carries anything else is due for a restart.
pub fn template_hash(statefulset: &StatefulSet) -> Option<&str> {
    let annotations = statefulset.spec.as_ref()?.template.metadata.as_ref()?.annotations.as_ref()?;
    annotations.get(TEMPLATE_HASH_ANNOTATION).map(String::as_str)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::children::shop;

    fn hash(spec: Value, image: &str, replicas: u16) -> String {
        template_hash(&statefulset(&shop(spec), image, replicas).unwrap()).unwrap().to_owned()
    }

    #[test]
    fn what_can_change_live_restarts_no_pod() {
        let live = json!({"memory": "2Gi", "replicationFactor": 3, "paused": true, "auth": {"required": false}});
        assert_eq!(hash(live, "epsilon:1", 6), hash(json!({}), "epsilon:1", 3));
    }

    #[test]
    fn what_a_pod_starts_with_changes_the_hash() {
        let before = hash(json!({}), "epsilon:1", 3);
        assert_ne!(hash(json!({}), "epsilon:2", 3), before);
        let annotated = json!({"podTemplate": {"metadata": {"annotations": {"restarted": "today"}}}});
        for spec in [json!({"cpu": "500m"}), json!({"threads": 2}), annotated] {
            assert_ne!(hash(spec.clone(), "epsilon:1", 3), before, "{spec}");
        }
    }
}
