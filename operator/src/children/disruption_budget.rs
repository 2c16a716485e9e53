//! The disruption budget, which makes a drain take one pod at a time.

use epsilon_crds::ValidCluster;
use k8s_openapi::api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::metadata::{child_metadata, node_selector};

pub fn disruption_budget(cluster: &ValidCluster) -> PodDisruptionBudget {
    PodDisruptionBudget {
        metadata: child_metadata(cluster, cluster.name.clone()),
        spec: Some(PodDisruptionBudgetSpec {
            selector: Some(node_selector(&cluster.name)),
            // Unlike any `minAvailable`, this lets a drain finish at every size, one included.
            max_unavailable: Some(IntOrString::Int(1)),
            // A pod that never becomes Ready must not hold up a drain.
            unhealthy_pod_eviction_policy: Some("AlwaysAllow".to_owned()),
            min_available: None,
        }),
        status: None,
    }
}
