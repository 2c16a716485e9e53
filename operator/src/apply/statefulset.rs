//! Writing the StatefulSet, whose claim templates can be changed only by replacing it.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::api::{DeleteParams, PostParams, Preconditions};
use kube::{Api, Client, ResourceExt};

use super::{ApplyError, apply_child, compare, confirm_owner, has_same_owner, to_json};
use crate::api_call::{CallError, call};

/// As [`apply_child`], but one with other claim templates is first deleted, which leaves its pods running and its
/// claims in place for the next to adopt. Returns `None` until the old one has gone.
pub async fn apply_statefulset(
    client: &Client,
    desired: StatefulSet,
    cached: Option<&StatefulSet>,
) -> Result<Option<StatefulSet>, ApplyError> {
    let name = desired.name_any();
    let api = Api::<StatefulSet>::namespaced(client.clone(), &desired.namespace().unwrap_or_default());
    let failed = |error| ApplyError::from_call::<StatefulSet>(&name, error);
    let live = match cached {
        Some(cached) => Some(cached.clone()),
        None => call(api.get_opt(&name)).await.map_err(failed)?,
    };
    match live.as_ref().filter(|live| has_same_owner(&desired.metadata, &live.metadata)) {
        Some(live) if live.metadata.deletion_timestamp.is_some() => Ok(None),
        Some(live) if !has_same_claims(&desired, live) => {
            confirm_owner(client, &desired.metadata).await?;
            make_way(&api, &desired, live).await.map_err(failed)?;
            Ok(None)
        }
        _ => Ok(Some(apply_child(client, desired, live.as_ref()).await?.into_object())),
    }
}

async fn make_way(api: &Api<StatefulSet>, desired: &StatefulSet, live: &StatefulSet) -> Result<(), CallError> {
    // A successor that cannot be made would leave the pods with no controller. The name is the last thing checked.
    match call(api.create(&PostParams { dry_run: true, field_manager: None }, desired)).await {
        Err(CallError::Refused(status)) if status.is_already_exists() => {}
        outcome => return outcome.map(drop),
    }
    let this_one = Preconditions { uid: live.uid(), resource_version: None };
    match call(api.delete(&live.name_any(), &DeleteParams::orphan().preconditions(this_one))).await {
        Err(CallError::Refused(status)) if status.is_not_found() || status.is_conflict() => Ok(()),
        outcome => outcome.map(drop),
    }
}

fn has_same_claims(desired: &StatefulSet, live: &StatefulSet) -> bool {
    let (desired, live) = (claim_templates(desired), claim_templates(live));
    let is_same = |(desired, live): (&PersistentVolumeClaim, &PersistentVolumeClaim)| {
        let (desired, live) = (to_json(desired), to_json(live));
        // A template's class gets no default, so one that is there is one that was asked for.
        compare::is_satisfied(&desired, &live)
            && desired["spec"]["storageClassName"] == live["spec"]["storageClassName"]
    };
    desired.len() == live.len() && desired.iter().zip(live).all(is_same)
}

fn claim_templates(statefulset: &StatefulSet) -> &[PersistentVolumeClaim] {
    statefulset.spec.as_ref().and_then(|spec| spec.volume_claim_templates.as_deref()).unwrap_or_default()
}
