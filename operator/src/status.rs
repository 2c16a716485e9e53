//! Writing a resource's status, and only when it differs.

use kube::core::DeserializeGuard;
use kube::core::object::HasStatus;
use kube::{Api, Client, ResourceExt};
use serde::Serialize;
use serde_json::json;

use crate::api_call::{CallError, as_operator, call, json_patch};
use crate::apply::Child;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatusWrite {
    Written,
    Unchanged,
    /// The resource has been deleted.
    Gone,
}

/// For one resource. It remembers its last write, which the watch may not show yet, and which it never shows for a
/// resource that cannot be read.
pub struct StatusWriter<K: HasStatus> {
    client: Client,
    last: Option<LastWrite<K::Status>>,
}

struct LastWrite<Status> {
    uid: Option<String>,
    version: Option<u128>,
    status: Status,
}

impl<K: Child + HasStatus<Status: PartialEq + Serialize>> StatusWriter<K> {
    pub fn new(client: Client) -> Self {
        Self { client, last: None }
    }

    /// The newest status known: the one to take transition times from.
    pub fn current<'a>(&'a self, cached: &'a DeserializeGuard<K>) -> Option<&'a K::Status> {
        let last = self.last.as_ref().filter(|last| last.uid == cached.uid());
        match &cached.0 {
            Ok(resource) if last.is_none_or(|last| last.version <= version_of(cached)) => resource.status(),
            _ => last.map(|last| &last.status),
        }
    }

    pub async fn write(&mut self, cached: &DeserializeGuard<K>, status: K::Status) -> Result<StatusWrite, CallError> {
        if self.current(cached) == Some(&status) {
            return Ok(StatusWrite::Unchanged);
        }
        // Unlike an apply, this works on a resource whose spec no longer fits its schema.
        let patch = json_patch(json!([
            {"op": "test", "path": "/metadata/uid", "value": cached.uid()},
            {"op": "add", "path": "/status", "value": status},
        ]));
        let api = Api::<DeserializeGuard<K>>::namespaced(self.client.clone(), &cached.namespace().unwrap_or_default());
        match call(api.patch_status(&cached.name_any(), &as_operator(), &patch)).await {
            Ok(written) => {
                self.last = Some(LastWrite { uid: written.uid(), version: version_of(&written), status });
                Ok(StatusWrite::Written)
            }
            Err(CallError::Refused(refusal)) if refusal.is_not_found() => Ok(StatusWrite::Gone),
            Err(error) => Err(error),
        }
    }
}

/// Versions of one kind are numbers that only rise. Were they not, both would be `None` and the watch would be believed.
fn version_of(resource: &impl ResourceExt) -> Option<u128> {
    resource.resource_version()?.parse().ok()
}
