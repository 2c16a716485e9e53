//! The NetworkPolicy: the client ports for the listed peers and for warm-ups, the internal port for the cluster alone.

use epsilon_control::INTERNAL_PORT;
use epsilon_crds::ValidCluster;
use k8s_openapi::api::networking::v1::NetworkPolicy;
use serde_json::json;

use super::metadata::{child_metadata, node_selector, warmup_labels};
use super::names::{NAME_LABEL, OPERATOR};
use super::service::CLIENT_PORTS;
use crate::platform::Platform;

pub fn network_policy(cluster: &ValidCluster, platform: &Platform) -> Option<NetworkPolicy> {
    // Since warm-ups are always among them, the list is never empty, which would admit everyone.
    let mut clients = vec![json!({"podSelector": {"matchLabels": warmup_labels(&cluster.name)}})];
    clients.extend(cluster.network_policy.as_ref()?.from.iter().map(|peer| json!(peer)));
    let operator = json!({
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": platform.operator_namespace}},
        "podSelector": {"matchLabels": {NAME_LABEL: OPERATOR}},
    });
    let (nodes, tcp) = (node_selector(&cluster.name), |port: u16| json!({"protocol": "TCP", "port": port}));
    let spec = json!({
        "podSelector": nodes,
        "policyTypes": ["Ingress"],
        "ingress": [
            {"from": clients, "ports": CLIENT_PORTS.map(|(_, port)| tcp(port))},
            {"from": [{"podSelector": nodes}, operator], "ports": [tcp(INTERNAL_PORT)]},
        ],
    });
    let spec = serde_json::from_value(spec).expect("the spec is written out above");
    Some(NetworkPolicy { metadata: child_metadata(cluster, cluster.name.clone()), spec })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::children::{platform, shop};

    #[test]
    fn listed_peers_reach_the_client_ports_and_never_the_internal_one() {
        let of = |spec| json!(network_policy(&shop(spec), &platform("epsilon:1")))["spec"]["ingress"].take();
        assert!(of(json!({})).is_null());
        let peer = json!({"podSelector": {"matchLabels": {"app": "checkout"}}});
        let (closed, open) = (of(json!({"networkPolicy": {}})), of(json!({"networkPolicy": {"from": [peer]}})));
        assert_eq!(closed[0]["from"], json!([{"podSelector": {"matchLabels": warmup_labels("shop")}}]));
        assert_eq!((&open[0]["from"][1], &open[1]), (&peer, &closed[1]));
        assert_eq!(open[1]["ports"], json!([{"protocol": "TCP", "port": INTERNAL_PORT}]));
        assert!(!open[0]["ports"].as_array().unwrap().contains(&open[1]["ports"][0]));
    }
}
