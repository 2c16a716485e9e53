//! Keeping a cluster's three Secrets. Unlike other children, what they should hold depends on what they do hold.

use std::time::SystemTime;

use epsilon_control::message::Password;
use epsilon_crds::ValidCluster;
use epsilon_link::Credentials;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client, ResourceExt};

use crate::api_call::call;
use crate::apply::{ApplyError, apply_child};
use crate::certificates::{CertificateError, certificates};
use crate::children::secret::{generate_password, stored_password};
use crate::children::{connection_secret, names};
use crate::watch::Caches;

/// What the Secrets hold that the operator itself needs.
#[derive(Clone, Debug, PartialEq)]
pub struct ClusterSecrets {
    /// There is one whether or not the cluster requires it.
    pub password: Password,
    /// For reaching the nodes.
    pub credentials: Credentials,
}

#[derive(Debug, thiserror::Error)]
pub enum SecretsError {
    #[error(transparent)]
    Apply(#[from] ApplyError),
    #[error(transparent)]
    Certificate(#[from] CertificateError),
}

/// Creates, repairs and renews the Secrets, and calls the API server only if one of them needs it. Given
/// `password_in_use`, a deleted connection Secret comes back with it, and no client is locked out.
pub async fn ensure_secrets(
    client: &Client,
    caches: &Caches,
    cluster: &ValidCluster,
    password_in_use: Option<&Password>,
) -> Result<ClusterSecrets, SecretsError> {
    let read = |name| read(client, caches, &cluster.namespace, name);
    let (authority, node, connection) = tokio::try_join!(
        read(names::authority_secret(&cluster.name)),
        read(names::node_secret(&cluster.name)),
        read(names::connection_secret(&cluster.name)),
    )?;
    let issued = certificates(cluster, authority.as_ref(), node.as_ref(), SystemTime::now())?;
    let password = connection.as_ref().and_then(stored_password).or_else(|| password_in_use.cloned());
    let password = password.unwrap_or_else(generate_password);

    for (mut desired, stored) in [
        (issued.authority_secret, authority),
        (issued.node_secret, node),
        (connection_secret(cluster, &password), connection),
    ] {
        // What was derived from a stale copy must not replace a newer key or password.
        desired.metadata.resource_version = stored.as_ref().and_then(ResourceExt::resource_version);
        apply_child(client, desired, stored.as_ref()).await?;
    }
    Ok(ClusterSecrets { password, credentials: issued.operator })
}

/// That the watch has not seen a Secret does not show that there is none.
async fn read(client: &Client, caches: &Caches, namespace: &str, name: String) -> Result<Option<Secret>, ApplyError> {
    if let Some(cached) = caches.child::<Secret>(namespace, &name) {
        return Ok(Some(Secret::clone(&cached)));
    }
    let secrets = Api::namespaced(client.clone(), namespace);
    call(secrets.get_opt(&name)).await.map_err(|error| ApplyError::from_call::<Secret>(&name, error))
}
