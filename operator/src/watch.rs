//! Mirrors of what the operator observes, and word of which cluster has changed.
//!
//! A `scope` has a `mirror` for each kind in one namespace or in all, and gathers the changed clusters in `pending`.
//! `zones` follows the Nodes, and `named` the Secrets and ConfigMaps that a cluster and its policies name.

mod mirror;
mod named;
mod pending;
mod scope;
mod zones;

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use epsilon_crds::{CacheCluster, CachePolicy};
use futures::stream::{self, BoxStream, StreamExt};
use k8s_openapi::api::batch::v1::Job;
use kube::core::DeserializeGuard;
use kube::runtime::reflector::ObjectRef;
use kube::{Client, ResourceExt};
use tokio::task::JoinSet;

pub use self::named::NamedObjects;
pub use self::scope::CachedChild;
use self::scope::{Scope, cluster_of_child, cluster_of_policy};
use self::zones::Zones;
use crate::children::names;
use crate::claims::ClaimFacts;
use crate::pods::PodFacts;

/// Names a cluster, which need not exist: policies may be waiting for it, or its pods may have outlived it.
///
/// A policy that cannot be read names no cluster, and is filed under the empty name in its namespace.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClusterKey {
    pub namespace: String,
    pub name: String,
}

impl ClusterKey {
    pub fn new(namespace: impl Into<String>, name: impl Into<String>) -> Self {
        Self { namespace: namespace.into(), name: name.into() }
    }
}

impl fmt::Display for ClusterKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.namespace, self.name)
    }
}

/// The clusters to look at: each one at first, then each whose resource, policies, children, pods, claims or zones
/// change.
///
/// A key comes only once its namespace has been listed in full, so what the caches then lack did not exist. Unread
/// keys are merged, so a standby can leave them until it leads.
pub type Triggers = BoxStream<'static, ClusterKey>;

/// Cheap to clone. The watches end when the last clone is dropped.
#[derive(Clone)]
pub struct Caches {
    scopes: Arc<[Scope]>,
    zones: Arc<Zones>,
    _watches: Arc<JoinSet<()>>,
}

impl Caches {
    /// Watches the given namespaces, or all if none is given. One that cannot be read holds up no other.
    pub fn start(client: &Client, namespaces: &[String]) -> (Self, Triggers) {
        let (mut watches, zones) = (JoinSet::new(), Arc::new(Zones::default()));
        let mut scope = |namespace| Scope::start(client, namespace, zones.clone(), &mut watches);
        let scopes: Arc<[Scope]> = match namespaces {
            [] => [scope(None)].into(),
            listed => listed.iter().map(|namespace| scope(Some(namespace.clone()))).collect(),
        };
        let affected = scopes.clone();
        let rezoned = move |host: &str| affected.iter().for_each(|scope| scope.trigger_clusters_on(host));
        watches.spawn(zones.clone().follow(client.clone(), rezoned));

        let triggers = stream::select_all(scopes.iter().map(|scope| scope.pending.clone().into_stream())).boxed();
        (Self { scopes, zones, _watches: Arc::new(watches) }, triggers)
    }

    /// Resolves once there is a namespace that the operator can work in.
    pub async fn synced(&self) {
        futures::future::select_all(self.scopes.iter().map(|scope| Box::pin(scope.pending.opened()))).await;
    }

    pub fn cluster(&self, key: &ClusterKey) -> Option<Arc<DeserializeGuard<CacheCluster>>> {
        self.scope(&key.namespace)?.clusters.get(&ObjectRef::new(&key.name).within(&key.namespace))
    }

    /// In order of name.
    pub fn policies(&self, key: &ClusterKey) -> Vec<Arc<DeserializeGuard<CachePolicy>>> {
        let Some(scope) = self.scope(&key.namespace) else { return Vec::new() };
        let mut policies = scope.policies.state_filter(|policy| is_of(key, policy, cluster_of_policy));
        policies.sort_by_cached_key(|policy| policy.name_any());
        policies
    }

    /// In order of ordinal. Pods of a deleted cluster of the same name may be among them: see
    /// [`PodFacts::cluster_uid`].
    pub fn pods(&self, key: &ClusterKey) -> Vec<PodFacts> {
        let Some(scope) = self.scope(&key.namespace) else { return Vec::new() };
        let pods = scope.pods.state_filter(|pod| is_of(key, pod, cluster_of_child));
        let mut facts: Vec<_> = pods.iter().filter_map(|pod| PodFacts::read(pod)).collect();
        facts.sort_by_key(|pod| pod.ordinal);
        facts
    }

    /// By the UID of their policy.
    pub fn warmup_jobs(&self, key: &ClusterKey) -> HashMap<String, Vec<Arc<Job>>> {
        let mut by_policy = HashMap::<_, Vec<_>>::new();
        let jobs =
            self.scope(&key.namespace).map(|scope| scope.jobs.state_filter(|job| is_of(key, job, cluster_of_child)));
        for job in jobs.into_iter().flatten() {
            by_policy
                .entry(job.labels().get(names::POLICY_UID_LABEL).cloned().unwrap_or_default())
                .or_default()
                .push(job);
        }
        by_policy
    }

    pub fn claim_of(&self, pod: &PodFacts) -> Option<ClaimFacts> {
        let claim = ObjectRef::new(&names::claim(&pod.name)).within(&pod.namespace);
        ClaimFacts::read(self.scope(&pod.namespace)?.claims.get(&claim).filter(|_| pod.has_volume)?.as_ref())
    }

    /// An object that carries a cluster's label.
    pub fn child<K: CachedChild>(&self, namespace: &str, name: &str) -> Option<Arc<K>> {
        K::store(self.scope(namespace)?).get(&ObjectRef::new(name).within(namespace))
    }

    /// The `resourceVersion` of the stored map, to compare with [`MapStore::version`](crate::map_store::MapStore::version).
    pub fn map_version(&self, key: &ClusterKey) -> Option<String> {
        let map = ObjectRef::new(&names::map(&key.name)).within(&key.namespace);
        self.scope(&key.namespace)?.maps.get(&map)?.resource_version()
    }

    /// The zone of a Kubernetes node, if it is labelled with one.
    pub fn zone_of(&self, host: &str) -> Option<String> {
        self.zones.of(host)
    }

    fn scope(&self, namespace: &str) -> Option<&Scope> {
        self.scopes.iter().find(|scope| scope.namespace.as_deref().is_none_or(|watched| watched == namespace))
    }
}

fn is_of<K: kube::Resource>(key: &ClusterKey, object: &K, cluster_of: fn(&K) -> &str) -> bool {
    object.meta().namespace.as_ref() == Some(&key.namespace) && cluster_of(object) == key.name
}
