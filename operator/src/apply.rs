//! Writing children: by server-side apply, only on change, and never over what belongs to someone else.

mod compare;
mod statefulset;

use std::fmt::Debug;

use epsilon_crds::{CacheCluster, CachePolicy};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::api::{DeleteParams, Patch, PatchParams, Preconditions};
use kube::core::Status;
use kube::{Api, Client, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub use self::statefulset::apply_statefulset;
use crate::api_call::{CallError, as_operator, call, json_patch};
use crate::children::metadata::{cluster_label_of, controller_of};
use crate::children::names::OPERATOR;
use crate::digest::short_digest;

/// A hash of what was last applied. Comparing fields cannot show that one is no longer wanted; this does.
const CONTENT_HASH_ANNOTATION: &str = "cache.epsilon.dev/content-hash";

/// Any kind that lives in a namespace.
pub trait Child:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + Serialize + DeserializeOwned
{
}

impl<K> Child for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + Serialize + DeserializeOwned
{
}

/// What was done, with the object as it now stands.
#[derive(Debug, PartialEq)]
pub enum Applied<K> {
    Created(K),
    Updated(K),
    Unchanged(K),
}

impl<K> Applied<K> {
    pub fn into_object(self) -> K {
        let (Self::Created(object) | Self::Updated(object) | Self::Unchanged(object)) = self;
        object
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ApplyError {
    #[error("the {kind} {name} exists and is not this resource's; delete it, or give the resource another name")]
    NotOwned { kind: String, name: String },
    /// Trying again will not help until the spec changes.
    #[error("the API server finds the {kind} {name} invalid: {message}")]
    Invalid { kind: String, name: String, message: String },
    /// The child's cluster, policy or namespace is going. The watch is about to say so, and there
    /// is nothing to report or to try again.
    #[error("the cluster is being deleted")]
    ClusterDeleted,
    #[error("cannot read or write the {kind} {name}: {error}")]
    Call { kind: String, name: String, error: CallError },
}

impl ApplyError {
    pub(crate) fn not_owned<K: Child>(name: &str) -> Self {
        Self::NotOwned { kind: K::kind(&()).into_owned(), name: name.to_owned() }
    }

    pub(crate) fn from_call<K: Child>(name: &str, error: CallError) -> Self {
        let (kind, name) = (K::kind(&()).into_owned(), name.to_owned());
        let is_terminating = |status: &Status| {
            status
                .details
                .iter()
                .flat_map(|details| &details.causes)
                .any(|cause| cause.reason == "NamespaceTerminating")
        };
        match error {
            CallError::Refused(status) if status.is_invalid() => Self::Invalid { kind, name, message: status.message },
            CallError::Refused(status) if is_terminating(&status) => Self::ClusterDeleted,
            error => Self::Call { kind, name, error },
        }
    }
}

/// Makes the child match `desired`, which names its cluster or policy as owner. `cached` is the watch's copy, if it has one;
/// when that says all that `desired` does, the API server is not called at all.
///
/// If `desired` has a `resourceVersion`, no other version is written over.
pub async fn apply_child<K: Child>(client: &Client, desired: K, cached: Option<&K>) -> Result<Applied<K>, ApplyError> {
    let (name, desired) = (desired.name_any(), stamped(desired));
    let api = Api::<K>::namespaced(client.clone(), &desired.namespace().unwrap_or_default());
    let failed = |error| ApplyError::from_call::<K>(&name, error);
    let is_owned = |live: &K| has_same_owner(desired.meta(), live.meta());
    let live = match cached {
        Some(cached) if is_owned(cached) => Some(cached.clone()),
        // The watch misses whatever lacks our label, and drops the managed fields.
        _ => call(api.get_opt(&name)).await.map_err(failed)?,
    };
    match &live {
        Some(live) if is_owned(live) && compare::is_satisfied(&to_json(&desired), &to_json(live)) => {
            return Ok(Applied::Unchanged(live.clone()));
        }
        Some(live) if !is_owned(live) && !is_our_stray(desired.meta(), live.meta()) => {
            return Err(ApplyError::not_owned::<K>(&name));
        }
        _ => confirm_owner(client, desired.meta()).await?,
    }
    match live {
        None => server_side_apply(&api, &desired).await.map(Applied::Created).map_err(failed),
        Some(_) => update(&api, &desired).await.map(Applied::Updated).map_err(failed),
    }
}

/// Watches of different kinds are not in step: a child can be seen to go before its cluster is. Only the API server
/// can say that making it again would not undo a deletion.
pub(crate) async fn confirm_owner(client: &Client, child: &ObjectMeta) -> Result<(), ApplyError> {
    let owner = controller_of(child).expect("every child is built with its owner");
    let namespace = child.namespace.as_deref().unwrap_or_default();
    let live = if owner.kind == CachePolicy::kind(&()) {
        live_metadata::<CachePolicy>(client, namespace, &owner.name).await?
    } else {
        live_metadata::<CacheCluster>(client, namespace, &owner.name).await?
    };
    let is_there = live.is_some_and(|live| live.uid.as_ref() == Some(&owner.uid) && live.deletion_timestamp.is_none());
    if is_there { Ok(()) } else { Err(ApplyError::ClusterDeleted) }
}

async fn live_metadata<K: Child>(
    client: &Client,
    namespace: &str,
    name: &str,
) -> Result<Option<ObjectMeta>, ApplyError> {
    let live = call(Api::<K>::namespaced(client.clone(), namespace).get_metadata_opt(name)).await;
    Ok(live.map_err(|error| ApplyError::from_call::<K>(name, error))?.map(|live| live.metadata))
}

/// Deletes this very object, and whatever it owns.
pub async fn remove_child<K: Child>(client: &Client, live: &K) -> Result<(), ApplyError> {
    if live.meta().deletion_timestamp.is_some() {
        return Ok(());
    }
    let api = Api::<K>::namespaced(client.clone(), &live.namespace().unwrap_or_default());
    let this_one = Preconditions { uid: live.uid(), resource_version: None };
    match call(api.delete(&live.name_any(), &DeleteParams::background().preconditions(this_one))).await {
        Err(CallError::Refused(status)) if status.is_not_found() || status.is_conflict() => Ok(()),
        outcome => outcome.map(drop).map_err(|error| ApplyError::from_call::<K>(&live.name_any(), error)),
    }
}

/// An apply merges, and the merger of our fields with someone's edit can be invalid: a renumbered port leaves two
/// ports of one name. Only replacing the spec undoes such an edit. If `desired` is itself invalid, that fails too.
async fn update<K: Child>(api: &Api<K>, desired: &K) -> Result<K, CallError> {
    let refusal = match server_side_apply(api, desired).await {
        Err(CallError::Refused(status)) if status.is_invalid() => CallError::Refused(status),
        outcome => return outcome,
    };
    let Some(spec) = to_json(desired).get_mut("spec").map(Value::take) else {
        return Err(refusal);
    };
    let patch = json_patch(json!([{"op": "replace", "path": "/spec", "value": spec}]));
    call(api.patch(&desired.name_any(), &as_operator(), &patch)).await?;
    server_side_apply(api, desired).await
}

async fn server_side_apply<K: Child>(api: &Api<K>, desired: &K) -> Result<K, CallError> {
    call(api.patch(&desired.name_any(), &PatchParams::apply(OPERATOR).force(), &Patch::Apply(desired))).await
}

fn stamped<K: Child>(mut desired: K) -> K {
    let mut content = to_json(&desired);
    content["metadata"]["resourceVersion"] = Value::Null;
    // `kubectl describe` shows annotations, so nothing in one may derive from a secret. The keys are enough.
    if let Some(Value::Object(data)) = content.get_mut("data") {
        data.values_mut().for_each(|value| *value = Value::Null);
    }
    desired.annotations_mut().insert(CONTENT_HASH_ANNOTATION.to_owned(), short_digest(&content));
    desired
}

fn to_json(object: &impl Serialize) -> Value {
    serde_json::to_value(object).expect("Kubernetes objects are JSON")
}

fn has_same_owner(desired: &ObjectMeta, live: &ObjectMeta) -> bool {
    controller_of(desired).zip(controller_of(live)).is_some_and(|(ours, theirs)| ours.uid == theirs.uid)
}

/// We made it, its owner reference is gone, and nothing says that it was made for another cluster.
fn is_our_stray(desired: &ObjectMeta, live: &ObjectMeta) -> bool {
    controller_of(live).is_none()
        && live.managed_fields.iter().flatten().any(|entry| entry.manager.as_deref() == Some(OPERATOR))
        && cluster_label_of(live).is_none_or(|name| Some(name) == cluster_label_of(desired))
}
