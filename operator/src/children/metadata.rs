//! Labels, selectors and ownership. None depends on the resource's own labels, which a chart changes at each release.

use std::collections::BTreeMap;

use epsilon_crds::{CacheCluster, ValidCluster};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta, OwnerReference};
use kube::Resource;

use super::names::{
    CLUSTER_LABEL, COMPONENT_LABEL, MANAGED_BY_LABEL, NAME_LABEL, NODE_COMPONENT, OPERATOR, WARMS_LABEL,
    WARMUP_COMPONENT,
};

pub fn child_metadata(cluster: &ValidCluster, name: String) -> ObjectMeta {
    let owner = OwnerReference {
        api_version: CacheCluster::api_version(&()).into_owned(),
        kind: CacheCluster::kind(&()).into_owned(),
        name: cluster.name.clone(),
        uid: cluster.uid.clone(),
        controller: Some(true),
        block_owner_deletion: Some(true),
    };
    ObjectMeta {
        name: Some(name),
        namespace: Some(cluster.namespace.clone()),
        labels: Some(child_labels(&cluster.name)),
        owner_references: Some(vec![owner]),
        ..ObjectMeta::default()
    }
}

pub fn controller_of(metadata: &ObjectMeta) -> Option<&OwnerReference> {
    metadata.owner_references.iter().flatten().find(|owner| owner.controller == Some(true))
}

pub fn cluster_label_of(metadata: &ObjectMeta) -> Option<&str> {
    metadata.labels.as_ref()?.get(CLUSTER_LABEL).map(String::as_str)
}

/// The selector of a cluster's nodes as text, for `status.selector`.
pub fn node_selector_text(cluster: &str) -> String {
    node_labels(cluster).iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(",")
}

/// `app.kubernetes.io/instance` is left out: Argo CD would take the children for part of an application, and prune them.
pub(super) fn child_labels(cluster: &str) -> BTreeMap<String, String> {
    labels([(CLUSTER_LABEL, cluster), (NAME_LABEL, "epsilon"), (MANAGED_BY_LABEL, OPERATOR)])
}

/// A StatefulSet's selector is immutable, so these can never change.
pub(super) fn node_labels(cluster: &str) -> BTreeMap<String, String> {
    labels([(CLUSTER_LABEL, cluster), (COMPONENT_LABEL, NODE_COMPONENT)])
}

pub(super) fn warmup_labels(cluster: &str) -> BTreeMap<String, String> {
    labels([(WARMS_LABEL, cluster), (COMPONENT_LABEL, WARMUP_COMPONENT)])
}

pub(super) fn node_selector(cluster: &str) -> LabelSelector {
    LabelSelector { match_labels: Some(node_labels(cluster)), match_expressions: None }
}

fn labels<const COUNT: usize>(pairs: [(&str, &str); COUNT]) -> BTreeMap<String, String> {
    pairs.map(|(key, value)| (key.to_owned(), value.to_owned())).into()
}
