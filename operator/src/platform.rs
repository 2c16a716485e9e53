//! What a pod depends on besides its cluster's spec.

use kube::Client;

use crate::api_call::{CallError, call};

/// OpenShift gives each namespace a range of groups, and refuses a pod that names one outside it.
const GROUP_ASSIGNING_API: &str = "security.openshift.io";

#[derive(Clone, Debug)]
pub struct Platform {
    /// For clusters that name none.
    pub node_image: String,
    pub operator_namespace: String,
    /// Admission gives each pod an `fsGroup`.
    pub assigns_volume_group: bool,
}

impl Platform {
    pub async fn discover(client: &Client, node_image: String, operator_namespace: String) -> Result<Self, CallError> {
        let apis = call(client.list_api_groups()).await?.groups;
        Ok(Self {
            node_image,
            operator_namespace,
            assigns_volume_group: apis.iter().any(|api| api.name == GROUP_ASSIGNING_API),
        })
    }
}
