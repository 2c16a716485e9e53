//! The namespace that a command works in, and what is asked of the API server there.

use std::error::Error;
use std::fmt::Debug;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use epsilon_crds::CacheCluster;
use k8s_openapi::NamespaceResourceScope;
use kube::client::UpgradeConnectionError;
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use crate::kubeconfig::Flags;

#[derive(Clone)]
pub struct Namespace {
    pub name: String,
    client: Client,
    server: String,
    timeout: Duration,
}

/// The kinds that the plugin reads.
pub trait Kind: Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + DeserializeOwned + Debug {}
impl<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + DeserializeOwned + Debug> Kind for K {}

impl Namespace {
    pub async fn open(flags: &Flags) -> Result<Self> {
        let config = flags.config().await?;
        let (name, server) = (config.default_namespace.clone(), config.cluster_url.to_string());
        let client = Client::try_from(config).context("cannot use the kubeconfig")?;
        let timeout = Some(flags.request_timeout).filter(|timeout| !timeout.is_zero()).unwrap_or(Duration::MAX);
        Ok(Self { name, client, server, timeout })
    }

    pub fn api<K: Kind>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.name)
    }

    /// Bounds a wait for `whom` by `--request-timeout`.
    pub async fn in_time<T>(&self, whom: &str, answer: impl Future<Output = T>) -> Result<T> {
        let late = |_| anyhow!("{whom} did not answer within {:?}; --request-timeout allows longer", self.timeout);
        tokio::time::timeout(self.timeout, answer).await.map_err(late)
    }

    /// A request to the API server, whose failure is put in a user's words.
    pub async fn ask<T>(&self, request: impl Future<Output = kube::Result<T>>) -> Result<T> {
        self.in_time("the API server", request).await?.map_err(|error| match error {
            kube::Error::Api(status)
                if status.code == 404 && status.details.as_ref().is_none_or(|it| it.name.is_empty()) =>
            {
                anyhow!("Epsilon is not installed in the Kubernetes at {}", self.server)
            }
            kube::Error::Api(status) => anyhow!("{}", status.message),
            kube::Error::UpgradeConnection(UpgradeConnectionError::ProtocolSwitch(code)) if code == 403 => {
                anyhow!("this needs the rights to get and create pods/portforward in the namespace {}", self.name)
            }
            kube::Error::Service(_) | kube::Error::HyperError(_) => {
                anyhow!("cannot reach the API server at {}: {}", self.server, root_cause(&error))
            }
            other => anyhow!("{}", root_cause(&other)),
        })
    }

    pub async fn list<K: Kind>(&self) -> Result<Vec<K>> {
        Ok(self.ask(self.api::<K>().list(&Default::default())).await?.items)
    }

    /// If there is none of this name, the error says which there are.
    pub async fn get<K: Kind>(&self, name: &str) -> Result<K> {
        let is_a_name =
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte));
        if is_a_name && let Some(found) = self.ask(self.api::<K>().get_opt(name)).await? {
            return Ok(found);
        }
        let absent = format!("the namespace {} has no {} {name:?}", self.name, K::kind(&()));
        match &self.list::<K>().await?[..] {
            [] => bail!("{absent}"),
            others => bail!("{absent}, only {}", some_names(others)),
        }
    }

    /// With no name, the only one.
    pub async fn cache(&self, name: Option<&str>) -> Result<CacheCluster> {
        if let Some(name) = name {
            return self.get(name).await;
        }
        match &self.list::<CacheCluster>().await?[..] {
            [] => bail!("the namespace {} has no CacheCluster; -n chooses another namespace", self.name),
            [only] => Ok(only.clone()),
            several => bail!("name one of the CacheClusters in the namespace {}: {}", self.name, some_names(several)),
        }
    }
}

fn some_names(objects: &[impl Kind]) -> String {
    const SHOWN: usize = 10;
    let rest = (objects.len() > SHOWN).then(|| format!("and {} more", objects.len() - SHOWN));
    objects.iter().take(SHOWN).map(ResourceExt::name_any).chain(rest).collect::<Vec<_>>().join(", ")
}

fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    error.source().map_or(error, root_cause)
}
