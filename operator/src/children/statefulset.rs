//! The StatefulSet. It only keeps pods in being: the operator decides when each one restarts.

use epsilon_crds::{ValidCluster, ValidL3, WhenDeleted};
use k8s_openapi::api::apps::v1::{
    StatefulSet, StatefulSetPersistentVolumeClaimRetentionPolicy, StatefulSetSpec, StatefulSetUpdateStrategy,
};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PersistentVolumeClaimSpec, VolumeResourceRequirements};
use kube::core::ObjectMeta;

use super::metadata::{child_metadata, node_selector};
use super::names::{self, DATA_VOLUME, TEMPLATE_HASH_ANNOTATION};
use super::pod::pod_template;
use crate::platform::Platform;

/// `replicas` is not the spec's while nodes that are to go still hold partitions.
pub fn statefulset(cluster: &ValidCluster, platform: &Platform, replicas: u16) -> serde_json::Result<StatefulSet> {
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
            template: pod_template(cluster, platform)?,
            volume_claim_templates: cluster.l3.as_ref().map(|l3| vec![claim_template(l3)]),
            persistent_volume_claim_retention_policy: cluster.l3.as_ref().map(retention),
            ..StatefulSetSpec::default()
        }),
        status: None,
    })
}

fn claim_template(l3: &ValidL3) -> PersistentVolumeClaim {
    let requests = [("storage".to_owned(), l3.size.clone())].into();
    PersistentVolumeClaim {
        metadata: ObjectMeta { name: Some(DATA_VOLUME.to_owned()), ..ObjectMeta::default() },
        spec: Some(PersistentVolumeClaimSpec {
            access_modes: Some(vec!["ReadWriteOnce".to_owned()]),
            resources: Some(VolumeResourceRequirements { requests: Some(requests), limits: None }),
            storage_class_name: l3.storage_class_name.clone(),
            ..PersistentVolumeClaimSpec::default()
        }),
        status: None,
    }
}

/// Scaling keeps the claims, so that a cluster comes back from no nodes with its keys.
fn retention(l3: &ValidL3) -> StatefulSetPersistentVolumeClaimRetentionPolicy {
    let when_deleted = match l3.when_deleted {
        WhenDeleted::Retain => "Retain",
        WhenDeleted::Delete => "Delete",
    };
    StatefulSetPersistentVolumeClaimRetentionPolicy {
        when_deleted: Some(when_deleted.to_owned()),
        when_scaled: Some("Retain".to_owned()),
    }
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
    use crate::children::{platform, shop};

    fn hash(spec: Value, image: &str, replicas: u16) -> String {
        template_hash(&statefulset(&shop(spec), &platform(image), replicas).unwrap()).unwrap().to_owned()
    }

    #[test]
    fn what_can_change_live_restarts_no_pod() {
        let live = json!({"memory": "2Gi", "replicationFactor": 3, "paused": true, "auth": {"required": false}});
        assert_eq!(hash(live, "epsilon:1", 6), hash(json!({}), "epsilon:1", 3));
        let live = json!({"auth": {"users": [{"name": "a", "secretName": "a"}]}, "audit": {"level": "All"},
            "networkPolicy": {}, "events": [{"name": "a", "webhook": {"secretName": "a"}}]});
        assert_eq!(hash(live, "epsilon:1", 6), hash(json!({}), "epsilon:1", 3));
    }

    #[test]
    fn the_pods_of_release_0_1_are_not_restarted() {
        let hashes = [json!({}), json!({"l3": {"size": "1Gi"}})].map(|spec| hash(spec, "epsilon:1", 3));
        assert_eq!(hashes, ["c8279f0af2aa6761", "5df7aa052cee35f9"]);
    }

    #[test]
    fn the_volumes_follow_the_spec_and_grow_without_a_restart() {
        let l3 = json!({"l3": {"size": "2Gi", "storageClassName": "fast", "whenDeleted": "Delete"}});
        let spec = json!(statefulset(&shop(l3.clone()), &platform("epsilon:1"), 3).unwrap().spec);
        let claim = &spec["volumeClaimTemplates"][0]["spec"];
        assert_eq!([&claim["resources"]["requests"]["storage"], &claim["storageClassName"]], ["2Gi", "fast"]);
        assert_eq!(
            spec["persistentVolumeClaimRetentionPolicy"],
            json!({"whenDeleted": "Delete", "whenScaled": "Retain"})
        );
        assert_eq!(hash(l3, "epsilon:1", 3), hash(json!({"l3": {"size": "1Gi"}}), "epsilon:1", 3));
    }

    #[test]
    fn what_a_pod_starts_with_changes_the_hash() {
        let before = hash(json!({}), "epsilon:1", 3);
        assert_ne!(hash(json!({}), "epsilon:2", 3), before);
        let annotated = json!({"podTemplate": {"metadata": {"annotations": {"restarted": "today"}}}});
        for spec in [
            json!({"cpu": "500m"}),
            json!({"threads": 2}),
            json!({"tls": {}}),
            json!({"l3": {"size": "1Gi"}}),
            annotated,
        ] {
            assert_ne!(hash(spec.clone(), "epsilon:1", 3), before, "{spec}");
        }
    }
}
