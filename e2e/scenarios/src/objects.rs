//! Kubernetes objects as plain JSON, the way that a manifest shows them.

use anyhow::{Context, Result, ensure};
use kube::api::{ApiResource, DeleteParams, DynamicObject, GroupVersionKind, ListParams, Patch, PatchParams};
use kube::{Api, Client};
use serde_json::{Value, json};

use crate::wait::eventually;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Kind {
    group: &'static str,
    version: &'static str,
    name: &'static str,
}

impl Kind {
    pub const CACHE_CLUSTER: Self = Self { group: "cache.epsilon.dev", version: "v1alpha1", name: "CacheCluster" };
    pub const CACHE_POLICY: Self = Self { name: "CachePolicy", ..Self::CACHE_CLUSTER };
    pub const ADMISSION_POLICY: Self = Self::stable("admissionregistration.k8s.io", "ValidatingAdmissionPolicy");
    pub const ADMISSION_BINDING: Self = Self { name: "ValidatingAdmissionPolicyBinding", ..Self::ADMISSION_POLICY };
    pub const CONFIG_MAP: Self = Self::stable("", "ConfigMap");
    pub const CRON_JOB: Self = Self::stable("batch", "CronJob");
    pub const DEPLOYMENT: Self = Self::stable("apps", "Deployment");
    pub const DISRUPTION_BUDGET: Self = Self::stable("policy", "PodDisruptionBudget");
    pub const EVENT: Self = Self::stable("", "Event");
    pub const JOB: Self = Self::stable("batch", "Job");
    pub const LEASE: Self = Self::stable("coordination.k8s.io", "Lease");
    pub const NAMESPACE: Self = Self::stable("", "Namespace");
    pub const NETWORK_POLICY: Self = Self::stable("networking.k8s.io", "NetworkPolicy");
    pub const NODE: Self = Self::stable("", "Node");
    pub const POD: Self = Self::stable("", "Pod");
    pub const SECRET: Self = Self::stable("", "Secret");
    pub const SERVICE: Self = Self::stable("", "Service");
    pub const STATEFUL_SET: Self = Self::stable("apps", "StatefulSet");

    const fn stable(group: &'static str, name: &'static str) -> Self {
        Self { group, version: "v1", name }
    }
}

/// The objects of one kind, in one namespace or in none.
#[derive(Clone)]
pub struct Objects {
    api: Api<DynamicObject>,
    resource: ApiResource,
}

impl Objects {
    pub(crate) fn new(client: Client, kind: Kind, namespace: Option<&str>) -> Self {
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(kind.group, kind.version, kind.name));
        let api = match namespace {
            Some(namespace) => Api::namespaced_with(client, namespace, &resource),
            None => Api::all_with(client, &resource),
        };
        Self { api, resource }
    }

    pub async fn get(&self, name: &str) -> Result<Value> {
        Ok(serde_json::to_value(self.api.get(name).await?)?)
    }

    /// An empty selector matches all.
    pub async fn list(&self, selector: &str) -> Result<Vec<Value>> {
        let objects = self.api.list(&ListParams::default().labels(selector)).await?;
        objects.into_iter().map(|object| Ok(serde_json::to_value(object)?)).collect()
    }

    /// `body` needs no `apiVersion`, `kind` or name.
    pub async fn create(&self, name: &str, mut body: Value) -> Result<Value> {
        body["apiVersion"] = json!(self.resource.api_version);
        body["kind"] = json!(self.resource.kind);
        body["metadata"]["name"] = json!(name);
        let created = self.api.create(&Default::default(), &serde_json::from_value(body)?).await;
        Ok(serde_json::to_value(created.with_context(|| format!("creating {} {name}", self.resource.kind))?)?)
    }

    /// A JSON merge patch: `null` removes a field.
    pub async fn patch(&self, name: &str, patch: Value) -> Result<()> {
        let parameters = PatchParams { field_manager: Some("scenario".into()), ..Default::default() };
        let patched = self.api.patch(name, &parameters, &Patch::Merge(patch)).await;
        patched.map(drop).with_context(|| format!("patching {} {name}", self.resource.kind))
    }

    pub async fn delete(&self, name: &str) -> Result<()> {
        self.delete_with(name, DeleteParams::default()).await
    }

    /// Leaves a pod no time to hand anything off.
    pub async fn delete_abruptly(&self, name: &str) -> Result<()> {
        self.delete_with(name, DeleteParams::default().grace_period(1)).await
    }

    async fn delete_with(&self, name: &str, parameters: DeleteParams) -> Result<()> {
        let deleted = self.api.delete(name, &parameters).await;
        deleted.map(drop).with_context(|| format!("deleting {} {name}", self.resource.kind))
    }

    pub async fn await_gone(&self, name: &str) -> Result<()> {
        eventually(&format!("{} {name} to be gone", self.resource.kind), async || {
            let remains = self.api.get_opt(name).await?.map(|object| (object.metadata.finalizers, object.data));
            ensure!(remains.is_none(), "its finalizers and content are {remains:?}");
            Ok(())
        })
        .await
    }

    /// Fails unless the status describes the object's present generation.
    pub async fn status(&self, name: &str) -> Result<Value> {
        let mut object = self.get(name).await?;
        let (generation, observed) = (&object["metadata"]["generation"], &object["status"]["observedGeneration"]);
        ensure!(generation == observed, "{name} is at generation {generation}, and its status at {observed}");
        Ok(object["status"].take())
    }

    pub async fn condition(&self, name: &str, condition: &str) -> Result<Condition> {
        let status = self.status(name).await?;
        Condition::find(&status, condition).with_context(|| format!("{name} has no condition {condition}: {status}"))
    }
}

#[derive(Debug)]
pub struct Condition {
    pub holds: bool,
    pub reason: String,
    pub message: String,
}

impl Condition {
    pub(crate) fn find(status: &Value, name: &str) -> Option<Self> {
        let found = items(&status["conditions"]).find(|condition| condition["type"] == name)?;
        Some(Self {
            holds: found["status"] == "True",
            reason: text(&found["reason"]),
            message: text(&found["message"]),
        })
    }
}

/// Empty for a field that is absent.
pub(crate) fn text(field: &Value) -> String {
    field.as_str().unwrap_or_default().to_owned()
}

/// Empty for a field that is absent.
pub(crate) fn items(field: &Value) -> impl Iterator<Item = &Value> {
    field.as_array().into_iter().flatten()
}
