//! A `CacheCluster`, its pods and its nodes.

use anyhow::{Context, Result, ensure};
use k8s_openapi::ByteString;
use serde_json::{Value, json};

use crate::tls::Trust;
use crate::wait::eventually;
use crate::{Connection, Dataset, Endpoint, Kind, Namespace, NodeInfo, Objects, Pod, Policy, Role};

const CLUSTER_LABEL: &str = "cache.epsilon.dev/cluster";

pub struct Cache<'a> {
    pub name: String,
    namespace: &'a Namespace,
    clusters: Objects,
}

impl<'a> Cache<'a> {
    /// A cluster that was made some other way.
    pub fn named(namespace: &'a Namespace, name: &str) -> Self {
        Self { name: name.to_owned(), namespace, clusters: namespace.objects(Kind::CACHE_CLUSTER) }
    }

    /// Where `spec` is silent the nodes are small, so that many fit on one machine.
    pub async fn create(namespace: &'a Namespace, name: &str, mut spec: Value) -> Result<Self> {
        for (field, small) in [("cpu", "10m"), ("memory", "128Mi")] {
            if spec[field].is_null() {
                spec[field] = json!(small);
            }
        }
        let cache = Self::named(namespace, name);
        cache.clusters.create(name, json!({"spec": spec})).await?;
        Ok(cache)
    }

    /// Creates the cluster `shop`, and waits for it.
    pub async fn start(namespace: &'a Namespace, spec: Value) -> Result<Self> {
        let cache = Self::create(namespace, "shop", spec).await?;
        cache.await_settled().await?;
        Ok(cache)
    }

    /// Starts three nodes on three hosts, and returns the host that also runs the leading operator.
    pub async fn start_beside_leader(namespace: &'a Namespace) -> Result<(Self, String)> {
        let own_pods = json!({"matchLabels": {CLUSTER_LABEL: "shop"}});
        let apart = json!([{"topologyKey": "kubernetes.io/hostname", "labelSelector": own_pods}]);
        let affinity = json!({"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": apart}});
        let cache = Self::start(namespace, json!({"podTemplate": {"spec": {"affinity": affinity}}})).await?;
        Ok((cache, namespace.kubernetes.operator().leader_with_distant_standby().await?.host))
    }

    pub async fn edit(&self, spec: Value) -> Result<()> {
        self.clusters.patch(&self.name, json!({"spec": spec})).await
    }

    /// Edits the spec, and waits for the result.
    pub async fn change(&self, spec: Value) -> Result<()> {
        self.edit(spec).await?;
        self.await_settled().await
    }

    /// Adds a policy, and waits until the nodes have it.
    pub async fn add_policy(&self, name: &str, prefix: &str, rules: Value) -> Result<Policy> {
        let policy = Policy::create(self.namespace, name, &self.name, prefix, rules).await?;
        policy.await_applied().await?;
        Ok(policy)
    }

    /// Makes the keys with this prefix Sync.
    pub async fn replicate_synchronously(&self, prefix: &str) -> Result<()> {
        self.add_policy("sync", prefix, json!({"replication": {"mode": "Sync"}})).await.map(drop)
    }

    /// Fails unless the status describes the present spec.
    pub async fn status(&self) -> Result<Value> {
        self.clusters.status(&self.name).await
    }

    /// Waits until the cluster is Ready and its nodes bear that out. Just after a fault, Ready alone may be stale.
    pub async fn await_settled(&self) -> Result<()> {
        eventually(&format!("{} to settle", self.name), async || self.ensure_settled().await).await
    }

    async fn ensure_settled(&self) -> Result<()> {
        let ready = self.clusters.condition(&self.name, "Ready").await?;
        ensure!(ready.holds, "Ready is {ready:?}");
        let (wanted, pods) = (self.status().await?["desiredReplicas"].take(), self.pods().await?);
        ensure!(wanted == pods.len() && pods.iter().all(|pod| pod.available), "{wanted} pods are wanted: {pods:?}");

        let (nodes, partitions, copies) = (self.nodes().await?, self.number("partitions").await?, self.copies().await?);
        let primaries: u64 = nodes.iter().map(|node| node.primary_partitions).sum();
        let replicas: u64 = nodes.iter().map(|node| node.replica_partitions).sum();
        ensure!(nodes.iter().all(|node| node.epoch == nodes[0].epoch), "the epochs differ: {nodes:?}");
        ensure!(primaries + replicas == partitions * copies, "each partition should have {copies} copies: {nodes:?}");
        ensure!(primaries == partitions * copies.min(1), "each partition should have one primary: {nodes:?}");
        Ok(())
    }

    /// How many each partition should have.
    pub(crate) async fn copies(&self) -> Result<u64> {
        Ok(self.number("replicationFactor").await?.min(self.pods().await?.len() as u64))
    }

    async fn number(&self, field: &str) -> Result<u64> {
        let cluster = self.clusters.get(&self.name).await?;
        cluster["spec"][field].as_u64().with_context(|| format!("the spec has no {field}"))
    }

    /// Waits until it is Stalled for this reason, and returns the message.
    pub async fn await_stalled(&self, reason: &str) -> Result<String> {
        eventually(&format!("{} to stall with {reason}", self.name), async || {
            let stalled = self.clusters.condition(&self.name, "Stalled").await?;
            ensure!(stalled.holds && stalled.reason == reason, "Stalled is {stalled:?}");
            Ok(stalled.message)
        })
        .await
    }

    pub async fn pods(&self) -> Result<Vec<Pod>> {
        Pod::list(&self.namespace.objects(Kind::POD), &format!("{CLUSTER_LABEL}={}", self.name)).await
    }

    pub async fn pod(&self, ordinal: u16) -> Result<Pod> {
        Ok(Pod::read(&self.namespace.objects(Kind::POD).get(&format!("{}-{ordinal}", self.name)).await?))
    }

    /// Fails if a pod has been added, replaced or restarted.
    pub async fn ensure_pods_are(&self, before: &[Pod]) -> Result<()> {
        let now = self.pods().await?;
        let unchanged = now.len() == before.len() && before.iter().all(|pod| pod.still_runs_in(&now));
        ensure!(unchanged, "the pods were {before:#?}, and are {now:#?}");
        Ok(())
    }

    /// Waits until another process runs under this pod's name, and returns its pod.
    pub async fn await_successor_of(&self, old: &Pod) -> Result<Pod> {
        eventually(&format!("{} to run anew", old.name), async || {
            let pod = Pod::read(&self.namespace.objects(Kind::POD).get(&old.name).await?);
            let runs_anew = !pod.container_id.is_empty() && pod.container_id != old.container_id;
            ensure!(runs_anew && pod.address.is_some(), "{pod:?}");
            Ok(pod)
        })
        .await
    }

    /// What each pod's node says of itself, in the order of [`Self::pods`].
    pub async fn nodes(&self) -> Result<Vec<NodeInfo>> {
        let mut nodes = Vec::new();
        for pod in self.pods().await? {
            nodes.push(self.connect_to(&pod).await?.node_info().await?);
        }
        Ok(nodes)
    }

    /// Writes a few keys with this prefix, and returns one for which the pod is primary.
    pub async fn key_led_by(&self, pod: &Pod, prefix: &str) -> Result<String> {
        let (candidates, mut connection) = (Dataset::new(prefix, 200, 32), self.connect_to(pod).await?);
        candidates.write(&mut connection).await?;
        let keys = candidates.keys();
        let copies = connection.peek(&keys).await?;
        let led = keys.into_iter().zip(copies).find(|(_, copy)| matches!(copy, Some((Role::Primary, _))));
        led.map(|(key, _)| key).with_context(|| format!("{} leads none of the keys", pod.name))
    }

    /// Through the Service, whose endpoints follow the pods by a moment.
    pub async fn connect(&self) -> Result<Connection> {
        eventually("a connection through the Service", async || Ok(self.service().await?.connect().await?)).await
    }

    pub async fn connect_to(&self, pod: &Pod) -> Result<Connection> {
        self.endpoint_of(pod).await?.connect().await.with_context(|| format!("connecting to {}", pod.name))
    }

    /// The Service that the connection Secret names. Tests have no cluster DNS, so they look its address up here.
    pub async fn service(&self) -> Result<Endpoint> {
        let secret = self.namespace.objects(Kind::SECRET).get(&format!("{}-connection", self.name)).await?;
        let field = |name: &str| -> Result<String> {
            let ByteString(bytes) = serde_json::from_value(secret["data"][name].clone())
                .with_context(|| format!("the connection Secret has no {name}"))?;
            Ok(String::from_utf8(bytes)?)
        };
        let host = field("host")?;
        let name = host.split_once('.').map_or(&*host, |(name, _domain)| name);
        let service = self.namespace.objects(Kind::SERVICE).get(name).await?;
        let address = serde_json::from_value(service["spec"]["clusterIP"].clone())?;
        let tls = field("uri")?.starts_with("rediss:").then(|| Trust::new(&host, &field("ca.crt")?)).transpose()?;
        let (user, password) = ("default".to_owned(), field("password")?);
        Ok(Endpoint { address, port: field("port")?.parse()?, user, password, tls })
    }

    pub async fn endpoint_of(&self, pod: &Pod) -> Result<Endpoint> {
        let address = pod.address.with_context(|| format!("{} has no address", pod.name))?;
        Ok(Endpoint { address, ..self.service().await? })
    }
}
