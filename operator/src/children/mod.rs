//! What a cluster's children should be. One file for each kind; no function here has a client.
//!
//! [`names`] and [`metadata`] are what they share, and `pod` is the StatefulSet's template.

pub mod disruption_budget;
pub mod metadata;
pub mod names;
pub mod network_policy;
mod pod;
pub mod secret;
pub mod service;
pub mod statefulset;
pub mod warmup;

pub use disruption_budget::disruption_budget;
pub use network_policy::network_policy;
pub use pod::has_time_to_stop;
pub use secret::connection_secret;
pub use service::{client_service, headless_service};
pub use statefulset::{statefulset, template_hash};

#[cfg(test)]
pub(crate) fn platform(node_image: &str) -> crate::platform::Platform {
    crate::platform::Platform {
        node_image: node_image.to_owned(),
        operator_namespace: "epsilon-system".to_owned(),
        assigns_volume_group: false,
    }
}

#[cfg(test)]
pub(crate) fn shop(spec: serde_json::Value) -> epsilon_crds::ValidCluster {
    let metadata = serde_json::json!({"name": "shop", "namespace": "retail", "uid": "uid-1"});
    let cluster = serde_json::json!({"metadata": metadata, "spec": spec});
    serde_json::from_value::<epsilon_crds::CacheCluster>(cluster).unwrap().validate().unwrap()
}
