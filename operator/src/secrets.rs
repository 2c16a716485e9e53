//! Keeping a cluster's own Secrets. Unlike other children, what they should hold depends on what they do hold.

use std::time::SystemTime;

use epsilon_crds::ValidCluster;
use epsilon_link::{AUTHORITIES_FILE, CERTIFICATE_FILE, Credentials};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client, ResourceExt};

use crate::api_call::call;
use crate::apply::{ApplyError, apply_child};
use crate::certificates::{CertificateError, certificates, client_port_certificates};
use crate::children::secret::{ClientPort, stored_port, text};
use crate::children::{connection_secret, names};
use crate::passwords::Passwords;
use crate::watch::Caches;

/// What the Secrets hold that the operator itself needs.
#[derive(Clone, Debug, PartialEq)]
pub struct ClusterSecrets {
    pub passwords: Passwords,
    /// That of the client ports, if the operator issues it.
    pub issued_certificate: Option<String>,
    /// For reaching the nodes.
    pub credentials: Credentials,
}

/// That of the client ports.
#[derive(Debug, Default)]
pub enum Certificate {
    None,
    Issued,
    Given {
        authorities: Option<String>,
    },
    /// The pods are held as they are, so clients are told nothing new.
    #[default]
    AsBefore,
}

#[derive(Debug, thiserror::Error)]
pub enum SecretsError {
    #[error(transparent)]
    Apply(#[from] ApplyError),
    #[error(transparent)]
    Certificate(#[from] CertificateError),
}

/// Creates, repairs and renews the Secrets, and calls the API server only if one of them needs it.
pub async fn ensure_secrets(
    client: &Client,
    caches: &Caches,
    cluster: &ValidCluster,
    certificate: &Certificate,
    in_use: Option<&ClusterSecrets>,
) -> Result<ClusterSecrets, SecretsError> {
    let read = |name| read(client, caches, &cluster.namespace, name);
    let (authority, node, connection) = tokio::try_join!(
        read(names::authority_secret(&cluster.name)),
        read(names::node_secret(&cluster.name)),
        read(names::connection_secret(&cluster.name)),
    )?;
    let issued = certificates(cluster, authority.as_ref(), node.as_ref(), SystemTime::now())?;
    let mut writes = vec![(issued.authority_secret, authority), (issued.node_secret, node)];

    let mut issued_certificate = None;
    let port = match certificate {
        Certificate::None => ClientPort::Plain,
        Certificate::Given { authorities } => ClientPort::Tls { authorities: authorities.clone() },
        Certificate::Issued => {
            let (authority, server) = tokio::try_join!(
                read(names::issued_authority_secret(&cluster.name)),
                read(names::issued_secret(&cluster.name)),
            )?;
            let desired = client_port_certificates(cluster, authority.as_ref(), server.as_ref(), SystemTime::now())?;
            let authorities = text(&desired[1], AUTHORITIES_FILE).map(str::to_owned);
            issued_certificate = text(&desired[1], CERTIFICATE_FILE).map(str::to_owned);
            writes.extend(desired.into_iter().zip([authority, server]));
            ClientPort::Tls { authorities }
        }
        Certificate::AsBefore => match connection.as_ref().and_then(stored_port) {
            Some(told) => told,
            None if cluster.tls.is_some() => ClientPort::Tls { authorities: None },
            None => ClientPort::Plain,
        },
    };
    let passwords = Passwords::settle(connection.as_ref(), in_use.map(|in_use| &in_use.passwords), Timestamp::now());
    writes.push((connection_secret(cluster, &passwords, &port), connection));

    for (mut desired, stored) in writes {
        // What was derived from a stale copy must not replace a newer key or password.
        desired.metadata.resource_version = stored.as_ref().and_then(ResourceExt::resource_version);
        apply_child(client, desired, stored.as_ref()).await?;
    }
    Ok(ClusterSecrets { passwords, issued_certificate, credentials: issued.operator })
}

/// That the watch has not seen a Secret does not show that there is none.
async fn read(client: &Client, caches: &Caches, namespace: &str, name: String) -> Result<Option<Secret>, ApplyError> {
    if let Some(cached) = caches.child::<Secret>(namespace, &name) {
        return Ok(Some(Secret::clone(&cached)));
    }
    let secrets = Api::namespaced(client.clone(), namespace);
    call(secrets.get_opt(&name)).await.map_err(|error| ApplyError::from_call::<Secret>(&name, error))
}
