//! A folder of manifests through its life, as Flux, Argo CD and `kubectl` see it.

use std::fs;

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::tools::{Plugin, verdicts};
use epsilon_scenarios::wait::{during, eventually};
use epsilon_scenarios::{Cache, Dataset, Kind, Namespace, manifest_path, scenario};
use serde_json::{Value, json};
use tempfile::TempDir;

/// What Flux and Argo CD call each state.
const WORKING: [&str; 2] = ["InProgress", "Progressing"];
const DONE: [&str; 2] = ["Current", "Healthy"];
const PAUSED: [&str; 2] = ["Current", "Suspended"];
const BROKEN: [&str; 2] = ["Failed", "Degraded"];

/// Client-side, and server-side under a name of its own as both tools have. Under kubectl's name, a change of sides
/// rewrites kubectl's own annotation, on any kind of object.
const SIDES: [&[&str]; 2] = [&[], &["--server-side", "--field-manager=gitops"]];

const CLUSTER: Resource = Resource { kind: Kind::CACHE_CLUSTER, kind_name: "CacheCluster", name: "shop" };
const POLICY: Resource = Resource { kind: Kind::CACHE_POLICY, kind_name: "CachePolicy", name: "products" };

#[derive(Clone, Copy)]
struct Resource {
    kind: Kind,
    kind_name: &'static str,
    name: &'static str,
}

struct Repository<'a> {
    namespace: &'a Namespace,
    folder: TempDir,
    /// The data of Argo CD's ConfigMap, once patched.
    argo_settings: Value,
}

impl<'a> Repository<'a> {
    async fn new(namespace: &'a Namespace) -> Result<Self> {
        let config_maps = namespace.objects(Kind::CONFIG_MAP);
        config_maps.create("argocd-cm", json!({})).await?;
        let patch = manifest_path("argocd/health.yaml");
        namespace.kubectl(&["patch", "configmap", "argocd-cm", "--patch-file", &patch]).await?;
        Ok(Self {
            namespace,
            folder: TempDir::new()?,
            argo_settings: config_maps.get("argocd-cm").await?["data"].take(),
        })
    }

    fn file(&self, resource: Resource) -> String {
        format!("{}/{}.json", self.folder.path().display(), resource.name)
    }

    /// Writes a manifest and applies it. Returns the object as it was stored, which no operator can have seen.
    async fn commit(&self, resource: Resource, spec: &Value) -> Result<Value> {
        let manifest = json!({
            "apiVersion": "cache.epsilon.dev/v1alpha1", "kind": resource.kind_name,
            "metadata": {"name": resource.name}, "spec": spec,
        });
        fs::write(self.file(resource), manifest.to_string())?;
        let stored = self.namespace.kubectl(&["apply", "--output=json", "--filename", &self.file(resource)]).await?;
        Ok(serde_json::from_str(&stored)?)
    }

    async fn kubectl(&self, verb: &str, side: &[&str], order: [Resource; 2]) -> Result<String> {
        let files = order.map(|resource| format!("--filename={}", self.file(resource)));
        self.namespace.kubectl(&[&[verb, &files[0], &files[1]], side].concat()).await
    }

    /// `kubectl diff` fails if there is one. It reads an object and then tries the manifest on it, so if a status is
    /// written in between, it has compared two versions. A dry run alone never changes the version.
    async fn ensure_no_diff(&self) -> Result<()> {
        for side in SIDES {
            let diff = eventually("a diff of one version", async || {
                match self.kubectl("diff", side, [CLUSTER, POLICY]).await {
                    Err(error) if error.to_string().contains("\n+  resourceVersion:") => Err(error),
                    diff => Ok(diff),
                }
            });
            diff.await??;
        }
        Ok(())
    }

    /// Both tools must give these statuses, and a message with `phrase`.
    async fn ensure_read_as(&self, object: &Value, statuses: [&str; 2], phrase: &str) -> Result<()> {
        let key =
            format!("resource.customizations.health.cache.epsilon.dev_{}", object["kind"].as_str().unwrap_or("?"));
        let said = verdicts(self.argo_settings[&key].as_str().with_context(|| format!("no {key}"))?, object).await?;
        for (tool, status) in ["flux", "argo"].into_iter().zip(statuses) {
            let explains = said[tool]["message"].as_str().is_some_and(|message| message.contains(phrase));
            ensure!(said[tool]["status"] == status && explains, "expected {statuses:?}, not {said}, of {object}");
        }
        Ok(())
    }

    /// Waits for the operator to give this reason, and judges the object of that very moment.
    async fn ensure_reads_at(&self, resource: Resource, reason: &str, statuses: [&str; 2], phrase: &str) -> Result<()> {
        let moment = format!("{} to report {reason}", resource.name);
        let object = eventually(&moment, async || {
            let object = self.namespace.objects(resource.kind).get(resource.name).await?;
            let (status, generation) = (&object["status"], &object["metadata"]["generation"]);
            ensure!(
                status["observedGeneration"] == *generation && status["conditions"][0]["reason"] == reason,
                "{status}"
            );
            Ok(object)
        });
        self.ensure_read_as(&object.await?, statuses, phrase).await
    }

    /// All that an apply could disturb, short of the pods.
    async fn generations(&self) -> Result<String> {
        let columns = "--output=custom-columns=:.kind,:.metadata.uid,:.metadata.generation";
        self.namespace.kubectl(&["get", "cacheclusters,cachepolicies,statefulsets,services,secrets", columns]).await
    }
}

#[test]
#[ignore = "make e2e"]
fn flux_and_argo_follow_a_folder_that_never_drifts() -> Result<()> {
    scenario(async |namespace| {
        let (repository, cache) = (Repository::new(namespace).await?, Cache::named(namespace, CLUSTER.name));
        let mut policy = json!({"cluster": "shop", "prefixes": ["product:"], "ttl": {"default": "90s"}});
        let mut cluster = json!({
            "replicas": 2, "replicationFactor": 1, "partitions": 16, "memory": "64Mi", "cpu": 0.01,
            "rebalance": {"bytesPerSecond": "64Ki"},
            "autoscaling": {"minReplicas": 1, "maxReplicas": 2, "scaleDown": {"after": "1h"}},
        });

        // Fresh, and the policy before its cluster.
        repository.ensure_read_as(&repository.commit(POLICY, &policy).await?, WORKING, "").await?;
        repository.ensure_reads_at(POLICY, "ClusterNotFound", WORKING, "Waiting for a CacheCluster").await?;
        repository.ensure_read_as(&repository.commit(CLUSTER, &cluster).await?, WORKING, "").await?;
        repository.ensure_reads_at(CLUSTER, "Running", DONE, "").await?;
        repository.ensure_reads_at(POLICY, "Applied", DONE, "").await?;

        // The autoscaler takes a node away. The edit that lets it do so still has the old spec's Ready condition.
        Dataset::small().store_in(&cache).await?;
        let mut watch = Plugin(namespace).start("status --watch")?;
        watch.line_with("2/2 nodes ready").await?;
        cluster["autoscaling"]["scaleDown"]["after"] = json!("1s");
        repository.ensure_read_as(&repository.commit(CLUSTER, &cluster).await?, WORKING, "").await?;
        let shrink = async {
            repository.ensure_reads_at(CLUSTER, "Rebalancing", WORKING, "partitions are moving").await?;
            watch.line_with("● Rebalancing").await?;
            let bar = watch.line_with("").await?;
            ensure!(bar.starts_with(['█', '░']), "{bar} is no progress bar");
            repository.ensure_reads_at(CLUSTER, "Running", DONE, "").await?;
            watch.line_with("1/1 nodes ready").await
        };
        during(shrink, async || repository.ensure_no_diff().await).await?;

        let (generations, pods) = (repository.generations().await?, cache.pods().await?);
        for side in SIDES {
            for order in [[CLUSTER, POLICY], [POLICY, CLUSTER]] {
                let said = repository.kubectl("apply", side, order).await?;
                ensure!(!said.contains("configured"), "{said}");
            }
        }
        repository.ensure_no_diff().await?;
        ensure!(repository.generations().await? == generations, "something has changed from:{generations}");
        ensure!(
            cache.status().await?["desiredReplicas"] == 1,
            "applying the folder has undone the autoscaler's choice"
        );
        cache.ensure_pods_are(&pods).await?;

        // Mistakes that only the operator can see, and their reverts.
        policy["limits"] = json!({"keyPattern": "("});
        repository.commit(POLICY, &policy).await?;
        repository.ensure_reads_at(POLICY, "InvalidSpec", BROKEN, "keyPattern").await?;
        cluster["podTemplate"] = json!({"spec": {"tolerations": "all"}});
        repository.commit(CLUSTER, &cluster).await?;
        repository.ensure_reads_at(CLUSTER, "InvalidSpec", BROKEN, "tolerations").await?;
        (cluster["podTemplate"], cluster["paused"], policy["limits"]) = (Value::Null, json!(true), Value::Null);
        repository.ensure_read_as(&repository.commit(CLUSTER, &cluster).await?, WORKING, "").await?;
        repository.commit(POLICY, &policy).await?;
        repository.ensure_reads_at(CLUSTER, "Paused", PAUSED, "").await?;
        repository.ensure_reads_at(POLICY, "Applied", DONE, "").await
    })
}
