//! What the operator needs to know of a node's PersistentVolumeClaim, and the one thing that it does to one.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PersistentVolumeClaimStatus};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::api::Patch;
use kube::{Api, Client, ResourceExt};
use serde_json::json;

use crate::api_call::{CallError, as_operator, call};
use crate::quantity;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClaimFacts {
    pub namespace: String,
    pub name: String,
    pub uid: String,
    pub version: String,
    pub storage_class: Option<String>,
    pub requested_bytes: u64,
    /// The size of the volume. `None` until the claim is bound.
    pub capacity_bytes: Option<u64>,
    /// What the storage driver or the kubelet said, if the last attempt to expand the volume failed.
    pub expansion_error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expansion {
    /// How it goes will show in the claim's facts.
    Requested,
    /// The claim has changed or gone since the facts were read, and the watch is about to say so.
    Overtaken,
    /// By the storage class or a quota, for the reason given.
    Refused(String),
}

impl ClaimFacts {
    pub fn read(claim: &PersistentVolumeClaim) -> Option<Self> {
        let spec = claim.spec.as_ref()?;
        let bound = claim.status.as_ref().filter(|status| status.phase.as_deref() == Some("Bound"));
        Some(Self {
            namespace: claim.namespace()?,
            name: claim.name_any(),
            uid: claim.uid()?,
            version: claim.resource_version()?,
            storage_class: spec.storage_class_name.clone(),
            requested_bytes: quantity::bytes(spec.resources.as_ref()?.requests.as_ref()?.get("storage")?)?,
            capacity_bytes: bound.and_then(|status| quantity::bytes(status.capacity.as_ref()?.get("storage")?)),
            expansion_error: bound.and_then(expansion_error),
        })
    }
}

fn expansion_error(status: &PersistentVolumeClaimStatus) -> Option<String> {
    let failed = status.conditions.iter().flatten().find(|condition| {
        condition.status == "True" && ["ControllerResizeError", "NodeResizeError"].contains(&&*condition.type_)
    })?;
    Some(failed.message.clone().unwrap_or_else(|| failed.type_.clone()))
}

/// Raises the request of this very version of the claim, so that a larger one that someone has just made stands.
pub async fn expand_claim(client: &Client, claim: &ClaimFacts, size: &Quantity) -> Result<Expansion, CallError> {
    let patch = Patch::Merge(json!({
        "metadata": {"resourceVersion": claim.version},
        "spec": {"resources": {"requests": {"storage": size}}},
    }));
    let claims = Api::<PersistentVolumeClaim>::namespaced(client.clone(), &claim.namespace);
    match call(claims.patch(&claim.name, &as_operator(), &patch)).await {
        Ok(_) => Ok(Expansion::Requested),
        Err(CallError::Refused(status)) if status.is_not_found() || status.is_conflict() => Ok(Expansion::Overtaken),
        Err(CallError::Refused(status)) if status.is_forbidden() || status.is_invalid() => {
            Ok(Expansion::Refused(status.message))
        }
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    fn facts(status: Value) -> ClaimFacts {
        let metadata = json!({"name": "data-shop-0", "namespace": "retail", "uid": "u", "resourceVersion": "7"});
        let spec = json!({"resources": {"requests": {"storage": "2Gi"}}});
        let claim = json!({"metadata": metadata, "spec": spec, "status": status});
        ClaimFacts::read(&serde_json::from_value(claim).unwrap()).unwrap()
    }

    #[test]
    fn a_claim_has_a_capacity_once_it_is_bound_and_tells_why_it_has_not_grown() {
        assert_eq!(facts(json!({"phase": "Pending"})).capacity_bytes, None);
        let conditions = json!([
            {"type": "Resizing", "status": "True"},
            {"type": "ControllerResizeError", "status": "True", "message": "the pool is full"},
        ]);
        let claim = facts(json!({"phase": "Bound", "capacity": {"storage": "1Gi"}, "conditions": conditions}));
        assert_eq!((claim.requested_bytes, claim.capacity_bytes), (2 << 30, Some(1 << 30)));
        assert_eq!(claim.expansion_error.unwrap(), "the pool is full");
    }
}
