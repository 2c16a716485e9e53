//! What the operator needs to know of a pod, and the few things that it does to one.

mod facts;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::api::{DeleteParams, Patch, Preconditions};
use kube::{Api, Client};
use serde_json::json;

pub use self::facts::{Failure, FailureKind, PodFacts, Resize};
use crate::api_call::{CallError, as_operator, call};
use crate::children::names::{NODE_CONTAINER, REMOUNT_ANNOTATION};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deletion {
    Started,
    /// That pod is no more, though another may have its name.
    Gone,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ResizeRequest {
    /// What the kubelet makes of it will show in [`PodFacts::resize`].
    Accepted,
    /// This pod will not be resized in place, for the reason given. Only a restart can change its memory.
    Refused(String),
}

/// Deletes this very pod, and never its successor, however stale the facts are.
pub async fn delete_pod(client: &Client, pod: &PodFacts) -> Result<Deletion, CallError> {
    let preconditions = Preconditions { uid: Some(pod.uid.clone()), resource_version: None };
    let params = DeleteParams::default().preconditions(preconditions);
    match call(Api::<Pod>::namespaced(client.clone(), &pod.namespace).delete(&pod.name, &params)).await {
        Ok(_) => Ok(Deletion::Started),
        Err(CallError::Refused(status)) if status.is_not_found() || status.is_conflict() => Ok(Deletion::Gone),
        Err(error) => Err(error),
    }
}

/// Sets the memory request and limit of this very pod's node. To shrink, lower the node's budget first.
pub async fn resize_pod(client: &Client, pod: &PodFacts, memory: &Quantity) -> Result<ResizeRequest, CallError> {
    let resources = json!({"requests": {"memory": memory}, "limits": {"memory": memory}});
    let patch = Patch::Strategic(json!({
        "metadata": {"uid": pod.uid},
        "spec": {"containers": [{"name": NODE_CONTAINER, "resources": resources}]},
    }));
    let pods = Api::<Pod>::namespaced(client.clone(), &pod.namespace);
    match call(pods.patch_resize(&pod.name, &as_operator(), &patch)).await {
        Ok(_) => Ok(ResizeRequest::Accepted),
        // A server with no resize subresource answers "not found", and one that sees no room answers "forbidden".
        Err(CallError::Refused(status)) if status.is_invalid() || status.is_forbidden() || status.is_not_found() => {
            Ok(ResizeRequest::Refused(status.message))
        }
        Err(error) => Err(error),
    }
}

/// A kubelet refreshes a pod's Secrets about once a minute, and whenever the pod changes.
pub async fn remount_secrets(client: &Client, pods: &[PodFacts]) -> Result<(), CallError> {
    let patch = Patch::Merge(json!({"metadata": {"annotations": {REMOUNT_ANNOTATION: Timestamp::now().to_string()}}}));
    for pod in pods {
        let api = Api::<Pod>::namespaced(client.clone(), &pod.namespace);
        match call(api.patch_metadata(&pod.name, &as_operator(), &patch)).await {
            Err(CallError::Refused(status)) if status.is_not_found() => {}
            outcome => drop(outcome?),
        }
    }
    Ok(())
}
