//! Where a cluster's partition map is kept: a ConfigMap that is only ever written by compare-and-swap.
//!
//! A write succeeds only over the version that this store last read or wrote. So of two operators that both believe
//! they lead, only one can store the map that follows any given map.

mod format;

use std::marker::PhantomData;
use std::time::Duration;

use epsilon_crds::ValidCluster;
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::api::{Patch, PostParams};
use kube::{Api, Client, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::api_call::{CallError, as_operator, call_within};
use crate::apply::{ApplyError, confirm_owner};
use crate::children::metadata::{child_metadata, cluster_label_of, controller_of};
use crate::children::names::{self, OPERATOR};

/// A failover waits for the write, and trying again on a fresh connection beats waiting on a dead one.
const DEADLINE: Duration = Duration::from_secs(3);

#[derive(Debug, PartialEq)]
pub enum Loaded<T> {
    Found(T),
    /// Never stored, deleted, or left by an earlier cluster of the same name.
    Missing,
    /// Unreadable, for the reason given. The next store replaces it.
    Damaged(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "no node may hear of a map that was not written"]
pub enum Stored {
    Written,
    /// The ConfigMap was changed, made or deleted since it was last seen. Every store fails until the next load.
    Conflict,
}

#[derive(Debug, thiserror::Error)]
pub enum MapStoreError {
    /// After a failed write the map may be stored all the same; the next store then meets a conflict.
    #[error(transparent)]
    Apply(#[from] ApplyError),
    #[error("the stored map has format {0}, and this operator reads format {known}; upgrade it", known = format::VERSION)]
    NewerFormat(u32),
    #[error("cannot encode the map: {0}")]
    Encode(#[from] std::io::Error),
}

pub struct MapStore<T> {
    client: Client,
    config_maps: Api<ConfigMap>,
    name: String,
    cluster_uid: String,
    metadata: ObjectMeta,
    version: Option<String>,
    content: PhantomData<fn(T) -> T>,
}

impl<T: Serialize + DeserializeOwned> MapStore<T> {
    pub fn new(client: Client, cluster: &ValidCluster) -> Self {
        let name = names::map(&cluster.name);
        Self {
            config_maps: Api::namespaced(client.clone(), &cluster.namespace),
            client,
            cluster_uid: cluster.uid.clone(),
            metadata: child_metadata(cluster, name.clone()),
            name,
            version: None,
            content: PhantomData,
        }
    }

    /// The `resourceVersion` last read or written. If the watch shows another, either it lags or someone else wrote.
    pub fn version(&self) -> Option<&str> {
        self.version.as_deref()
    }

    /// Reads from the API server, never from a cache.
    pub async fn load(&mut self) -> Result<Loaded<T>, MapStoreError> {
        let stored = call_within(DEADLINE, self.config_maps.get_opt(&self.name)).await;
        let Some(stored) = stored.map_err(|error| self.failed(error))? else {
            self.version = None;
            return Ok(Loaded::Missing);
        };
        let is_ours = controller_of(&stored.metadata).is_some_and(|owner| owner.uid == self.cluster_uid)
            || cluster_label_of(&stored.metadata) == cluster_label_of(&self.metadata)
            || format::cluster_uid(&stored) == Some(&self.cluster_uid);
        if !is_ours {
            return Err(ApplyError::not_owned::<ConfigMap>(&self.name).into());
        }
        let loaded = format::decode(&stored, &self.cluster_uid)?;
        self.version = stored.resource_version();
        Ok(loaded)
    }

    pub async fn store(&mut self, map: &T) -> Result<Stored, MapStoreError> {
        let metadata = ObjectMeta { resource_version: self.version.clone(), ..self.metadata.clone() };
        let desired = ConfigMap { metadata, ..format::encode(map, &self.cluster_uid)? };
        let written = if self.version.is_some() {
            // A merge, unlike a replacement, leaves other controllers' labels and annotations alone.
            call_within(DEADLINE, self.config_maps.patch(&self.name, &as_operator(), &Patch::Merge(&desired))).await
        } else {
            confirm_owner(&self.client, &self.metadata).await?;
            let params = PostParams { field_manager: Some(OPERATOR.to_owned()), dry_run: false };
            call_within(DEADLINE, self.config_maps.create(&params, &desired)).await
        };
        match written {
            Ok(stored) => {
                self.version = stored.resource_version();
                Ok(Stored::Written)
            }
            Err(CallError::Refused(status))
                if status.is_conflict() || status.is_already_exists() || status.is_not_found() =>
            {
                Ok(Stored::Conflict)
            }
            Err(error) => Err(self.failed(error)),
        }
    }

    fn failed(&self, error: CallError) -> MapStoreError {
        ApplyError::from_call::<ConfigMap>(&self.name, error).into()
    }
}
