//! Other ways for the operator and its resources to be installed.

use std::fs;

use anyhow::{Result, ensure};
use epsilon_scenarios::tools::helm;
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Dataset, Kind, Kubernetes, Namespace, manifest_path, scenario_alone};
use serde_json::json;
use tempfile::TempDir;

const CLUSTERS: &str = "cacheclusters.cache.epsilon.dev";

/// With a list of namespaces the chart is `manifests/namespaced`, as `chart.rs` shows, so this proves both.
#[test]
#[ignore = "make e2e"]
fn helm_installs_for_a_list_of_namespaces_upgrades_the_crds_and_leaves_the_caches() -> Result<()> {
    scenario_alone(async |first| {
        let (second, unlisted, home) = (first.sibling().await?, first.sibling().await?, first.sibling().await?);
        let kubernetes = &first.kubernetes;
        kubernetes.operator().stop().await?;
        let ours = "--selector=app.kubernetes.io/part-of=epsilon";
        kubernetes.kubectl(&["delete", "clusterroles,clusterrolebindings", ours]).await?;
        kubernetes.kubectl(&["delete", "crd", CLUSTERS, "cachepolicies.cache.epsilon.dev"]).await?;

        let release = ["epsilon", "--namespace", &home.name, "--wait", "--timeout=90s"];
        let (older, list) = (older_chart().await?, format!("--set=namespaces={{{},{}}}", first.name, second.name));
        let older = format!("{}/epsilon", older.path().display());
        helm(&[&["install"], &release[..], &[&older, &list, "--set=replicas=1"]].concat()).await?;
        ensure!(short_name(kubernetes).await? == "older");

        let elsewhere = Cache::create(&unlisted, "shop", json!({"replicas": 0})).await?;
        let (cache, _) = tokio::try_join!(serve(first), serve(&second))?;
        let (data, pods) = (Dataset::small().store_in(&cache).await?, cache.pods().await?);
        let ignored = unlisted.objects(Kind::CACHE_CLUSTER).get("shop").await?;
        ensure!(ignored["status"]["observedGeneration"] != 1, "{ignored}");
        let operator = format!("--as=system:serviceaccount:{}:epsilon-operator", home.name);
        let secrets = unlisted.kubectl(&["get", "secrets", &operator]).await;
        ensure!(secrets.as_ref().is_err_and(|error| error.to_string().contains("Forbidden")), "{secrets:?}");

        helm(&[&["upgrade"], &release[..], &[&manifest_path("helm/epsilon"), "--set=replicas=1"]].concat()).await?;
        ensure!(short_name(kubernetes).await? == "ccl", "the CRDs were not upgraded");
        eventually("every namespace to be served", async || elsewhere.status().await).await?;

        helm(&[&["uninstall"], &release[..]].concat()).await?;
        let left =
            home.kubectl(&["get", "deployments,roles,clusterroles,clusterrolebindings", ours, "-o=name"]).await?;
        ensure!(left.is_empty(), "{left} remain");
        // This conflicts with Helm if the API server stores a CRD in another form than it is shipped.
        let definitions = manifest_path("../crds/generated");
        kubernetes.kubectl(&["apply", "--server-side", "--dry-run=server", "--kustomize", &definitions]).await?;
        cache.status().await?;
        first.objects(Kind::CACHE_POLICY).get("products").await?;
        cache.ensure_pods_are(&pods).await?;
        data.ensure_intact(&cache).await?;

        helm(&[&["install"], &release[..], &[&manifest_path("helm/epsilon"), "--set=replicas=1"]].concat()).await?;
        cache.add_policy("sessions", "session:", json!({})).await?;
        data.ensure_intact(&cache).await?;
        helm(&[&["uninstall"], &release[..]].concat()).await.map(drop)
    })
}

async fn serve(namespace: &Namespace) -> Result<Cache<'_>> {
    let cache = Cache::start(namespace, json!({"replicas": 1})).await?;
    cache.add_policy("products", "product:", json!({})).await?;
    Ok(cache)
}

/// A folder with the chart in it, as an earlier release with another CRD.
async fn older_chart() -> Result<TempDir> {
    let folder = TempDir::new()?;
    let copied =
        tokio::process::Command::new("cp").arg("-R").arg(manifest_path("helm/epsilon")).arg(folder.path()).status();
    ensure!(copied.await?.success(), "cannot copy the chart");
    let objects = folder.path().join("epsilon/generated/install.yaml");
    fs::write(&objects, fs::read_to_string(&objects)?.replace("- ccl\n", "- older\n"))?;
    Ok(folder)
}

async fn short_name(kubernetes: &Kubernetes) -> Result<String> {
    kubernetes.kubectl(&["get", "crd", CLUSTERS, "--output=jsonpath={.spec.names.shortNames[0]}"]).await
}

#[test]
#[ignore = "make e2e"]
fn an_object_from_another_schema_stops_nothing_else() -> Result<()> {
    scenario_alone(async |namespace| {
        let (kubernetes, operator) = (&namespace.kubernetes, namespace.kubernetes.operator());
        operator.stop().await?;
        let path = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/paused";
        let patch = json!([{"op": "replace", "path": path, "value": {"type": "string"}}]).to_string();
        kubernetes.kubectl(&["patch", "crd", CLUSTERS, "--type=json", "-p", &patch]).await?;
        eventually("the API server to take up the schema", async || {
            Cache::create(namespace, "alien", json!({"paused": "on weekends"})).await
        })
        .await?;

        // This restores the schema too. The operator's first listing has an object that it cannot read.
        operator.start().await?;
        Cache::start(namespace, json!({"replicas": 1})).await.map(drop)
    })
}
