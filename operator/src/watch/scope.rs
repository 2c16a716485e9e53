//! The watches of one namespace, or of all.

use std::sync::Arc;

use epsilon_crds::{CacheCluster, CachePolicy};
use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::{CronJob, Job};
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Secret, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::core::{DeserializeGuard, PartialObjectMeta};
use kube::runtime::reflector::{self, Store};
use kube::{Api, Client, Resource, ResourceExt};
use tokio::task::JoinSet;

use super::ClusterKey;
use super::mirror::{Watched, events, mirror};
use super::pending::Pending;
use super::zones::Zones;
use crate::children::metadata::cluster_label_of;
use crate::children::names::{CLUSTER_LABEL, COMPONENT_LABEL, NODE_COMPONENT};

pub struct Scope {
    pub(super) namespace: Option<String>,
    pub(super) pending: Arc<Pending>,
    pub(super) clusters: Store<DeserializeGuard<CacheCluster>>,
    pub(super) policies: Store<DeserializeGuard<CachePolicy>>,
    pub(super) pods: Store<Pod>,
    pub(super) claims: Store<PersistentVolumeClaim>,
    pub(super) maps: Store<PartialObjectMeta<ConfigMap>>,
    pub(super) jobs: Store<Job>,
    cron_jobs: Store<CronJob>,
    network_policies: Store<NetworkPolicy>,
    statefulsets: Store<StatefulSet>,
    services: Store<Service>,
    budgets: Store<PodDisruptionBudget>,
    secrets: Store<Secret>,
}

/// A kind of child that is mirrored whole.
pub trait CachedChild: Watched {
    #[doc(hidden)]
    fn store(scope: &Scope) -> &Store<Self>;
}

macro_rules! cached_children {
    ($($kind:ty => $field:ident),*) => {$(
        impl CachedChild for $kind {
            fn store(scope: &Scope) -> &Store<Self> {
                &scope.$field
            }
        }
    )*};
}

cached_children!(StatefulSet => statefulsets, Service => services, PodDisruptionBudget => budgets, Secret => secrets);
cached_children!(CronJob => cron_jobs, NetworkPolicy => network_policies);

impl Scope {
    pub(super) fn start(
        client: &Client,
        namespace: Option<String>,
        zones: Arc<Zones>,
        tasks: &mut JoinSet<()>,
    ) -> Self {
        let pending = Arc::new(Pending::default());
        let first_lists = vec![async move { zones.listed().await }.boxed()];
        let mut starter =
            Starter { client, namespace: namespace.clone(), pending: pending.clone(), tasks, first_lists };
        let nodes = format!("{CLUSTER_LABEL},{COMPONENT_LABEL}={NODE_COMPONENT}");
        let scope = Self {
            namespace,
            pending: pending.clone(),
            clusters: starter.watch(None, own_name),
            policies: starter.watch(None, cluster_of_policy),
            pods: starter.watch(Some(&nodes), cluster_of_child),
            // The StatefulSet gives its claims the labels that select its pods.
            claims: starter.watch(Some(&nodes), cluster_of_child),
            maps: starter.watch(Some(CLUSTER_LABEL), cluster_of_child),
            jobs: starter.watch(Some(CLUSTER_LABEL), cluster_of_child),
            cron_jobs: starter.watch(Some(CLUSTER_LABEL), cluster_of_child),
            network_policies: starter.watch(Some(CLUSTER_LABEL), cluster_of_child),
            statefulsets: starter.watch(Some(CLUSTER_LABEL), cluster_of_child),
            services: starter.watch(Some(CLUSTER_LABEL), cluster_of_child),
            budgets: starter.watch(Some(CLUSTER_LABEL), cluster_of_child),
            secrets: starter.watch(Some(CLUSTER_LABEL), cluster_of_child),
        };
        starter.tasks.spawn(join_all(starter.first_lists).map(move |_| pending.open()));
        scope
    }

    pub(super) fn trigger_clusters_on(&self, host: &str) {
        let is_on_host = |pod: &Pod| pod.spec.as_ref().and_then(|spec| spec.node_name.as_deref()) == Some(host);
        for pod in self.pods.state_filter(|pod| is_on_host(pod)) {
            self.pending.add(key_of(&*pod, cluster_of_child));
        }
    }
}

struct Starter<'a> {
    client: &'a Client,
    namespace: Option<String>,
    pending: Arc<Pending>,
    tasks: &'a mut JoinSet<()>,
    first_lists: Vec<BoxFuture<'static, ()>>,
}

impl Starter<'_> {
    fn watch<K>(&mut self, labels: Option<&str>, cluster_of: fn(&K) -> &str) -> Store<K>
    where
        K: Watched + Resource<Scope = NamespaceResourceScope>,
    {
        let api = match &self.namespace {
            Some(namespace) => Api::namespaced(self.client.clone(), namespace),
            None => Api::all(self.client.clone()),
        };
        let (store, writer) = reflector::store();
        let (pending, listed) = (self.pending.clone(), store.clone());
        self.tasks.spawn(mirror(events(api, labels), writer, move |object| pending.add(key_of(object, cluster_of))));
        self.first_lists.push(async move { _ = listed.wait_until_ready().await }.boxed());
        store
    }
}

fn key_of<K: Resource>(object: &K, cluster_of: fn(&K) -> &str) -> ClusterKey {
    ClusterKey::new(object.namespace().unwrap_or_default(), cluster_of(object))
}

fn own_name(cluster: &DeserializeGuard<CacheCluster>) -> &str {
    cluster.meta().name.as_deref().unwrap_or_default()
}

pub(super) fn cluster_of_policy(policy: &DeserializeGuard<CachePolicy>) -> &str {
    policy.0.as_ref().map_or("", |policy| &policy.spec.cluster)
}

pub(super) fn cluster_of_child<K: Resource>(child: &K) -> &str {
    cluster_label_of(child.meta()).unwrap_or_default()
}
