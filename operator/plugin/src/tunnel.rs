//! The way to a cache's nodes: its connection Secret, a port-forward, and TLS where the cache asks for it.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use epsilon_control::REDIS_PORT;
use epsilon_crds::CacheCluster;
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::ResourceExt;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;

use crate::namespace::Namespace;

/// A status can be out of date, so a pod that cannot be reached is no reason to give up.
const PODS_TRIED: usize = 3;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// What the connection Secret says.
pub struct Access {
    /// `None` if the cache asks for none.
    pub password: Option<String>,
    /// The part of a URI before its host, such as `default:secret@`.
    pub credentials: String,
    /// With the Service's name, which a node's certificate must bear though the bytes come through the API server.
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl Access {
    pub async fn read(namespace: &Namespace, cache: &CacheCluster) -> Result<Self> {
        let name = format!("{}-connection", cache.name_any());
        let secret = namespace.ask(namespace.api::<Secret>().get(&name)).await?;
        let field = |key: &str| {
            let text = secret.data.as_ref().and_then(|data| str::from_utf8(&data.get(key)?.0).ok());
            text.with_context(|| format!("the Secret {name} has no {key}"))
        };
        let (scheme, rest) = field("uri")?.split_once("://").with_context(|| format!("the uri in {name} is no URI"))?;
        let credentials = rest.rfind('@').map_or("", |at| &rest[..=at]).to_owned();
        let password = if credentials.is_empty() { None } else { Some(field("password")?.to_owned()) };
        let tls = match scheme {
            "rediss" => Some((
                connector(field("ca.crt").ok()).with_context(|| format!("cannot read ca.crt in the Secret {name}"))?,
                ServerName::try_from(field("host")?.to_owned())?,
            )),
            _ => None,
        };
        Ok(Self { password, credentials, tls })
    }

    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// A stream to the plain Redis port of one node, and the name of its pod.
    pub async fn open(&self, namespace: &Namespace, cache: &CacheCluster) -> Result<(Box<dyn Stream>, String)> {
        let mut first_failure = None;
        for pod in pods(cache).into_iter().take(PODS_TRIED) {
            match self.open_to(namespace, pod).await {
                Ok(stream) => return Ok((stream, pod.to_owned())),
                Err(error) => _ = first_failure.get_or_insert(error.context(format!("cannot reach {pod}"))),
            }
        }
        Err(first_failure.unwrap_or_else(|| anyhow!("{} has no node running", cache.name_any())))
    }

    async fn open_to(&self, namespace: &Namespace, pod: &str) -> Result<Box<dyn Stream>> {
        let mut forward = namespace.ask(namespace.api::<Pod>().portforward(pod, &[REDIS_PORT])).await?;
        let stream = forward.take_stream(REDIS_PORT).context("the port was not forwarded")?;
        let Some((connector, service)) = &self.tls else { return Ok(Box::new(stream)) };
        let secured = namespace.in_time(pod, connector.connect(service.clone(), stream)).await?;
        Ok(Box::new(secured.with_context(|| format!("TLS with {} failed", service.to_str()))?))
    }
}

/// Those that are ready come first.
fn pods(cache: &CacheCluster) -> Vec<&str> {
    let mut nodes: Vec<_> = cache.status.iter().flat_map(|status| &status.nodes).collect();
    nodes.sort_by_key(|node| node.state != "Ready");
    nodes.into_iter().map(|node| &*node.name).collect()
}

/// A certificate from a public authority comes with no `ca.crt`.
fn connector(authority_pem: Option<&str>) -> Result<TlsConnector> {
    let authorities = match authority_pem.filter(|pem| !pem.is_empty()) {
        Some(pem) => CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>()?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities);
    let builder = ClientConfig::builder_with_provider(epsilon_link::crypto_provider().into());
    Ok(Arc::new(builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth())
        .into())
}
