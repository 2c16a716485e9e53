//! Other ways for the operator and its resources to be installed.

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Kind, Operator, manifest_path, scenario_alone};
use serde_json::json;

#[test]
#[ignore = "make e2e"]
fn a_namespaced_operator_serves_its_list_and_has_no_right_elsewhere() -> Result<()> {
    scenario_alone(async |first| {
        let (second, unlisted, kubernetes) = (first.sibling().await?, first.sibling().await?, &first.kubernetes);
        let manifests = (kubernetes.kubectl(&["kustomize", &manifest_path("namespaced")]).await?)
            .replace("shop,analytics", &format!("{},{}", first.name, second.name))
            .replace("namespace: shop\n", &format!("namespace: {}\n", first.name))
            .replace("namespace: analytics\n", &format!("namespace: {}\n", second.name));
        kubernetes.kubectl(&["delete", "clusterrolebinding", "epsilon-operator"]).await?;
        kubernetes.operator().install(&manifests).await?;

        Cache::create(&unlisted, "shop", json!({"replicas": 1})).await?;
        let serve = async |namespace| {
            let cache = Cache::start(namespace, json!({"replicas": 1})).await?;
            cache.add_policy("products", "product:", json!({})).await
        };
        tokio::try_join!(serve(first), serve(&second))?;

        let ignored = unlisted.objects(Kind::CACHE_CLUSTER).get("shop").await?;
        ensure!(ignored["status"]["observedGeneration"] != 1, "{ignored}");
        let secrets = unlisted.kubectl(&["get", "secrets", "--as", Operator::USER]).await;
        ensure!(secrets.as_ref().is_err_and(|error| error.to_string().contains("Forbidden")), "{secrets:?}");
        Ok(())
    })
}

#[test]
#[ignore = "make e2e"]
fn an_object_from_another_schema_stops_nothing_else() -> Result<()> {
    scenario_alone(async |namespace| {
        let (kubernetes, operator) = (&namespace.kubernetes, namespace.kubernetes.operator());
        operator.stop().await?;
        let path = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/paused";
        let patch = json!([{"op": "replace", "path": path, "value": {"type": "string"}}]).to_string();
        kubernetes.kubectl(&["patch", "crd", "cacheclusters.cache.epsilon.dev", "--type=json", "-p", &patch]).await?;
        eventually("the API server to take up the schema", async || {
            Cache::create(namespace, "alien", json!({"paused": "on weekends"})).await
        })
        .await?;

        // This restores the schema too. The operator's first listing has an object that it cannot read.
        operator.start().await?;
        Cache::start(namespace, json!({"replicas": 1})).await.map(drop)
    })
}
