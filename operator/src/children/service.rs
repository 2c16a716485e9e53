//! The Service that clients connect to, and the headless one that gives each pod a name.

use epsilon_control::{CLUSTER_PORT, HTTP_PORT, REDIS_PORT};
use epsilon_crds::ValidCluster;
use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::ResourceExt;

use super::metadata::{child_metadata, node_labels};
use super::names;

/// By name, which is how a Service finds each on a pod.
pub(super) const CLIENT_PORTS: [(&str, u16); 3] =
    [("redis", REDIS_PORT), ("cluster", CLUSTER_PORT), ("http", HTTP_PORT)];

pub fn client_service(cluster: &ValidCluster) -> Service {
    let spec = ServiceSpec { type_: Some(cluster.service.type_.as_str().to_owned()), ..to_nodes(cluster) };
    let mut service =
        Service { metadata: child_metadata(cluster, cluster.name.clone()), spec: Some(spec), status: None };
    for (key, value) in &cluster.service.labels {
        service.labels_mut().entry(key.clone()).or_insert_with(|| value.clone());
    }
    service.annotations_mut().extend(cluster.service.annotations.clone());
    service
}

pub fn headless_service(cluster: &ValidCluster) -> Service {
    Service {
        metadata: child_metadata(cluster, names::headless_service(&cluster.name)),
        spec: Some(ServiceSpec {
            cluster_ip: Some("None".to_owned()),
            // A node is reached before it is Ready: that is how it gets its copies.
            publish_not_ready_addresses: Some(true),
            ..to_nodes(cluster)
        }),
        status: None,
    }
}

fn to_nodes(cluster: &ValidCluster) -> ServiceSpec {
    let ports = CLIENT_PORTS.map(|(name, port)| ServicePort {
        name: Some(name.to_owned()),
        port: port.into(),
        target_port: Some(IntOrString::String(name.to_owned())),
        protocol: Some("TCP".to_owned()),
        ..ServicePort::default()
    });
    ServiceSpec { selector: Some(node_labels(&cluster.name)), ports: Some(ports.into()), ..ServiceSpec::default() }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::children::shop;

    #[test]
    fn the_spec_adds_to_the_client_service_but_cannot_hide_it_from_the_operator() {
        let labels = json!({"team": "web", names::CLUSTER_LABEL: "other"});
        let cluster = shop(json!({"service": {"type": "NodePort", "labels": labels, "annotations": {"a": "b"}}}));
        let service = client_service(&cluster);
        assert_eq!(service.labels()["team"], "web");
        assert_eq!(service.labels()[names::CLUSTER_LABEL], "shop");
        assert_eq!(service.annotations()["a"], "b");
        assert_eq!(service.spec.unwrap().type_.unwrap(), "NodePort");
        assert_eq!(headless_service(&cluster), headless_service(&shop(json!({}))));
    }
}
